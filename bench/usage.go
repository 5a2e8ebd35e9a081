package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

// usage is what a set of processes has consumed, read from Linux's /proc.
type usage struct {
	cpu time.Duration // user and system
	// memory is the proportional set size in bytes, so that pages which nginx's
	// workers share count once.
	memory float64
}

// measureUsage sums the given processes and their children.
func measureUsage(pids []int) (total usage, err error) {
	all, err := filepath.Glob("/proc/[0-9]*")
	if err != nil {
		return total, err
	}
	found := 0
	for _, dir := range all {
		pid := int(digits([]byte(filepath.Base(dir))))
		parent, cpu, err := readStat(pid)
		if err != nil { // it has just exited
			continue
		}
		if slices.Contains(pids, pid) {
			found++
		} else if !slices.Contains(pids, parent) {
			continue
		}
		total.cpu += cpu.own + cpu.reaped
		total.memory += 1024 * number(fileField(dir+"/smaps_rollup", "Pss:"))
	}
	if found < len(pids) {
		return total, fmt.Errorf("only %d of the %d server processes are in /proc", found, len(pids))
	}
	return total, nil
}

type cpuTimes struct{ own, reaped time.Duration }

func readStat(pid int) (parent int, cpu cpuTimes, err error) {
	const tick = 10 * time.Millisecond // USER_HZ
	stat, err := os.ReadFile("/proc/" + strconv.Itoa(pid) + "/stat")
	if err != nil {
		return 0, cpu, err
	}
	// The command name before the fields may itself hold spaces and brackets.
	fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	if len(fields) < 15 {
		return 0, cpu, fmt.Errorf("short stat for process %d", pid)
	}
	ticks := func(i int) time.Duration { return time.Duration(number(fields[i])) * tick }
	return int(number(fields[1])), cpuTimes{ticks(11) + ticks(12), ticks(13) + ticks(14)}, nil
}

// fileField returns the rest of the file's first line that starts with prefix.
func fileField(path, prefix string) string {
	text, _ := os.ReadFile(filepath.Clean(path))
	return field(string(text), prefix)
}

func field(text, prefix string) string {
	for line := range strings.Lines(text) {
		if rest, ok := strings.CutPrefix(line, prefix); ok {
			return strings.Trim(rest, " \t\n:")
		}
	}
	return ""
}

// number reads the first word of text, or gives 0.
func number(text string) float64 {
	word, _, _ := strings.Cut(text, " ")
	n, _ := strconv.ParseFloat(word, 64)
	return n
}
