package kafka

import (
	"context"
	"crypto/sha256"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// Version is the release of Apache Kafka that runs.
const Version = "4.4.0"

//go:embed pom.xml
var pom []byte

// Classpath returns a Java class path with the broker, its tools, the clients
// and Kafka Streams. The first call on a machine fetches the jars with Maven
// into the user's cache directory.
func Classpath(ctx context.Context) (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", fmt.Errorf("finding a place for Kafka's jars: %w", err)
	}
	// The name changes with the list of jars, so a cache is never stale.
	sum := sha256.Sum256(pom)
	dir := filepath.Join(cache, "keysplit", fmt.Sprintf("kafka-%s-%x", Version, sum[:4]))
	if _, err := os.Stat(dir); err != nil {
		if err := fetch(ctx, dir); err != nil {
			return "", fmt.Errorf("fetching Apache Kafka %s: %w", Version, err)
		}
	}
	return filepath.Join(dir, "*"), nil
}

// fetch makes dir appear whole or not at all.
func fetch(ctx context.Context, dir string) error {
	if _, err := exec.LookPath("mvn"); err != nil {
		return errors.New("mvn is not on the PATH: install Maven and Java 17 or later")
	}
	if err := os.MkdirAll(filepath.Dir(dir), 0o750); err != nil {
		return err
	}
	work, err := os.MkdirTemp(filepath.Dir(dir), "fetch-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	if err := os.WriteFile(filepath.Join(work, "pom.xml"), pom, 0o600); err != nil {
		return err
	}
	jars := filepath.Join(work, "jars")
	mvn := exec.CommandContext(ctx, "mvn", "--batch-mode", "--quiet",
		"org.apache.maven.plugins:maven-dependency-plugin:3.8.1:copy-dependencies",
		"-Dkafka.version="+Version, "-DincludeScope=runtime", "-DoutputDirectory="+jars)
	mvn.Dir = work
	if out, err := mvn.CombinedOutput(); err != nil {
		return fmt.Errorf("mvn: %w\n%s", err, out)
	}
	// Losing a race with another fetch is as good as winning it.
	if err := os.Rename(jars, dir); err != nil && !errors.Is(err, os.ErrExist) {
		return err
	}
	return nil
}
