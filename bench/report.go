package main

import (
	"context"
	"fmt"
	"os/exec"
	"runtime"
	"slices"
	"strings"
)

// machine describes the hardware and the versions of what is compared.
func (b *bench) machine(ctx context.Context) string {
	version := func(program, flag string) string {
		out, err := exec.CommandContext(ctx, program, flag).CombinedOutput() //nolint:gosec // Fixed programs.
		if err != nil {
			return "not found"
		}
		line, _, _ := strings.Cut(string(out), "\n")
		line, _, _ = strings.Cut(line, " sha=")
		return line
	}
	text := fmt.Sprintf("%d cores of %s, %.0f GiB, Linux %s, %s.\n%s; %s; %s; Node %s.\n"+
		"Medians of %d trials of %s, with the range of the first column in brackets.\n",
		runtime.NumCPU(), fileField("/proc/cpuinfo", "model name"), number(fileField("/proc/meminfo", "MemTotal"))/(1<<20),
		fileField("/proc/sys/kernel/osrelease", ""), runtime.Version(),
		version(b.binaries.NATS, "-v"), version("nginx", "-v"), version("redis-server", "-v"), version("node", "-v"),
		b.repeats, b.length)
	if b.profileDir != "" {
		text += "rejoin was being profiled, which slows it.\n"
	}
	return text
}

func tableRow(cells ...string) string { return "| " + strings.Join(cells, " | ") + " |\n" }

func (o outcome) markdown() string {
	head := []string{"System"}
	for _, m := range o.columns {
		head = append(head, string(m))
	}
	lines := []string{"\n### " + o.title + "\n\n", tableRow(head...), "|---|" + strings.Repeat("--:|", len(o.columns)) + "\n"}
	var faults []string
	for _, r := range o.rows {
		lines = append(lines, o.markdownRow(r.label()))
		if err := o.errors[r.label()]; err != nil {
			first, _, _ := strings.Cut(err.Error(), "\n")
			faults = append(faults, fmt.Sprintf("\n**%s failed:** `%s`\n", r.label(), strings.ReplaceAll(first, "`", "'")))
		}
	}
	return strings.Join(append(lines, faults...), "")
}

func (o outcome) markdownRow(label string) string {
	cells := []string{label}
	for _, m := range o.columns {
		cells = append(cells, figure(o.value(cell{label, m})))
	}
	if all := values(o.results[label], o.columns[0]); len(all) > 1 && o.errors[label] == nil {
		cells[1] += fmt.Sprintf(" (%s to %s)", figure(slices.Min(all)), figure(slices.Max(all)))
	}
	return tableRow(cells...)
}
