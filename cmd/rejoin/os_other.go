//go:build !linux && !darwin

package main

func openFileLimit() (limit int, known bool) { return 0, false }

func freeBytes(string) (free uint64, known bool) { return 0, false }
