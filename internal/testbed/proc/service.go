package proc

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
)

// Service is a [Child] that belongs to a test. Its methods fail the test rather than return errors.
type Service struct {
	*Child
	t    testing.TB
	name string
}

// Keysplit is [Run] for the keysplit binary.
func Keysplit(t testing.TB, settings []string, args ...string) *Service {
	t.Helper()
	return Run(t, settings, Binary(t), args...)
}

// Run starts a program with the given [Spec.Settings]. It is killed when the
// test ends, and its log is shown if the test failed.
func Run(t testing.TB, settings []string, program string, args ...string) *Service {
	t.Helper()
	child, err := Launch(Spec{Name: filepath.Base(program), Dir: t.TempDir(), Command: append([]string{program}, args...), Settings: settings})
	if err != nil {
		t.Fatal(err)
	}
	s := &Service{child, t, filepath.Base(program) + " " + strings.Join(args, " ")}
	t.Cleanup(func() {
		s.Kill()
		if strings.Contains(s.Log(), "WARNING: DATA RACE") {
			t.Errorf("%s has a data race", s.name)
		}
		if t.Failed() {
			t.Log(s.Errorf("is %s (%v)", s.name, s.State()))
		}
	})
	return s
}

// Wait returns the exit code once the process ends; -1 if a signal killed it.
func (s *Service) Wait() int {
	s.t.Helper()
	if !s.EndsWithin(kafkatest.Timeout) {
		s.t.Fatalf("waited %v for %s to exit", kafkatest.Timeout, s.name)
	}
	return s.State().ExitCode()
}

// Stop sends SIGTERM and requires the process to exit with 0.
func (s *Service) Stop() {
	s.t.Helper()
	if err := s.Child.Stop(kafkatest.Timeout); err != nil {
		s.t.Fatal(err)
	}
}

// Eventually is [kafkatest.Eventually], but fails at once if the process ends.
func (s *Service) Eventually(what string, check func() error) {
	s.t.Helper()
	kafkatest.Eventually(s.t, what, func() error {
		s.t.Helper()
		ended := s.State()
		err := check()
		if err != nil && ended != nil {
			s.t.Fatalf("%s ended with %v while waiting for %s: %v", s.name, ended, what, err)
		}
		return err
	})
}

// HTTPAddr returns the address that the process says it serves on.
func (s *Service) HTTPAddr() (addr string) {
	s.t.Helper()
	s.Eventually("its HTTP address", func() (err error) {
		addr, err = s.Addr()
		return err
	})
	return addr
}

// Get requests a path from the process and returns the status and the body.
func (s *Service) Get(path string) (status int, body string) {
	s.t.Helper()
	s.HTTPAddr()
	status, body, err := s.Request(s.t.Context(), path)
	if err != nil {
		s.t.Fatalf("%s: %v", s.name, err)
	}
	return status, body
}

// WaitReady waits until /readyz answers 200.
func (s *Service) WaitReady() {
	s.t.Helper()
	s.Eventually(s.name+" to be ready", func() error { return s.Ready(s.t.Context()) })
}

// Metric scrapes /metrics and returns the sum of the named metric's series.
func (s *Service) Metric(name string) float64 {
	s.t.Helper()
	s.HTTPAddr()
	sum, err := s.Child.Metric(s.t.Context(), name)
	if err != nil {
		s.t.Fatalf("%s: %v", s.name, err)
	}
	return sum
}
