//go:build !linux

package proc

import "os/exec"

// Only Linux can tie a child's life to its parent's.
func dieWithParent(*exec.Cmd) {}

// ownGroup does nothing, as the child could then outlive an interrupt.
func ownGroup(*exec.Cmd) {}
