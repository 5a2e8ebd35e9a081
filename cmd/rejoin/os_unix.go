//go:build linux || darwin

package main

import "syscall"

// openFileLimit is the limit as Go has raised it at start-up.
func openFileLimit() (limit int, known bool) {
	var files syscall.Rlimit
	err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files)
	return int(min(files.Cur, 1<<30)), err == nil
}

func freeBytes(dir string) (free uint64, known bool) {
	var disk syscall.Statfs_t
	err := syscall.Statfs(dir, &disk)
	return disk.Bavail * uint64(disk.Bsize), err == nil
}
