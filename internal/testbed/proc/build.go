package proc

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
)

const mainPackage = "github.com/keysplit/keysplit/cmd/keysplit"

// binary builds keysplit on first use. Main sets it.
var binary func() (string, error)

// Main runs a package's tests with a place for the binary that they share.
// Call it from TestMain.
func Main(m *testing.M) {
	dir, err := os.MkdirTemp("", "keysplit-bin-")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	binary = sync.OnceValues(func() (string, error) { return Build(context.Background(), dir) })
	m.Run()
}

// Binary returns the path of the keysplit binary, which is built once a run.
func Binary(t testing.TB) string {
	t.Helper()
	if binary == nil {
		t.Fatal("this package's TestMain must call proc.Main")
	}
	path, err := binary()
	if err != nil {
		t.Fatal(err)
	}
	return path
}

// Build compiles keysplit into dir and returns its path. The binary has the
// race detector if the calling program has.
func Build(ctx context.Context, dir string) (string, error) {
	path := filepath.Join(dir, "keysplit")
	args := []string{"build", "-buildvcs=false", "-o", path}
	info, ok := debug.ReadBuildInfo()
	if ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	if out, err := exec.CommandContext(ctx, "go", append(args, mainPackage)...).CombinedOutput(); err != nil {
		return "", fmt.Errorf("building keysplit: %w\n%s", err, out)
	}
	return path, touchSources(ctx)
}

// touchSources lists the binary's source directories. The go command reuses a
// test's result until something that the test itself opened changes, so without
// this a change to a service would not run the integration tests again.
func touchSources(ctx context.Context) error {
	const format = `{{if and .Module .Module.Main}}{{.Dir}}{{end}}`
	out, err := exec.CommandContext(ctx, "go", "list", "-deps", "-f", format, mainPackage).Output()
	if err != nil {
		return fmt.Errorf("listing keysplit's sources: %w", err)
	}
	for dir := range strings.Lines(string(out)) {
		if _, err := os.ReadDir(strings.TrimSpace(dir)); err != nil {
			return err
		}
	}
	return nil
}
