package main

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

func usageOf(pid int) (usage, error) {
	var cpu unix.Timespec
	if err := unix.ClockGettime(int32(^pid<<3|2), &cpu); err != nil { // The clock that clock_getcpuclockid(3) returns.
		return usage{}, err
	}
	var kib float64
	_, err := fmt.Sscan(procField(fmt.Sprintf("/proc/%d/status", pid), "VmHWM"), &kib)
	return usage{cpu: time.Duration(cpu.Nano()), peakMiB: kib / 1024}, err
}

func describeMachine() string {
	var kib float64
	_, _ = fmt.Sscan(procField("/proc/meminfo", "MemTotal"), &kib) // It is only a description.
	return fmt.Sprintf("%d cores of %s, %.0f GiB, Linux, %s", runtime.NumCPU(), procField("/proc/cpuinfo", "model name"), kib/(1<<20), runtime.Version())
}

// procField returns the value of a file's first "name: value" line, or nothing.
func procField(path, name string) string {
	text, _ := os.ReadFile(path)
	for line := range strings.Lines(string(text)) {
		if field, value, _ := strings.Cut(line, ":"); strings.TrimSpace(field) == name {
			return strings.TrimSpace(value)
		}
	}
	return ""
}
