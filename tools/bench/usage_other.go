//go:build !linux

package main

import (
	"errors"
	"runtime"
)

func usageOf(int) (usage, error) { return usage{}, errors.New("this section needs Linux") }

func describeMachine() string { return runtime.GOOS + ", " + runtime.Version() }
