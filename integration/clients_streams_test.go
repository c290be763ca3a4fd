//go:build realkafka

package integration_test

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"

	"github.com/keysplit/keysplit"
	"github.com/keysplit/keysplit/internal/kafka/kafkatest"
	"github.com/keysplit/keysplit/internal/testbed/kafka"
)

const (
	streamsAtLeastOnce = "processing.guarantee=at_least_once"
	streamsNoCache     = "statestore.cache.max.bytes=0"
)

func TestKafkaStreams(t *testing.T) {
	t.Parallel()
	classpath := compileStreamsExample(t)

	for _, tc := range []struct {
		name   string
		config []string
		stop   func(*example)
	}{
		{"exactly once, cached, is exact across SIGKILL", nil, (*example).Kill},
		{"exactly once, uncached, is exact across SIGKILL", []string{streamsNoCache}, (*example).Kill},
		{"at least once, uncached, is exact across SIGTERM", []string{streamsAtLeastOnce, streamsNoCache}, (*example).terminate},
	} {
		t.Run(tc.name, func(t *testing.T) {
			t.Parallel()
			s := newStreamsApp(t, classpath, tc.config...)
			s.start("router").WaitReady()
			stopFeeding := s.feed(trickle)
			app := s.run(s.split(), s.results)
			tc.stop(app)
			app = s.run(s.split(), s.results)
			app.checkTotals(s.id, stopFeeding())
			s.checkHotKeysHaveTwoSources()
		})
	}

	t.Run("at least once, cached, keeps its counts through a move and growth", func(t *testing.T) {
		t.Parallel()
		s := newStreamsApp(t, classpath, streamsAtLeastOnce)
		s.CreateTopic(s.topic+"-counts", 1)
		// Streams never writes this key again, so only a seed can carry it over.
		s.Produce(s.topic, kafkatest.Record("quiet key", ""))
		stopFeeding := s.feed(trickle)
		app := s.run(s.topic, s.topic+"-counts")
		app.eventually("the quiet key to be counted before the move", func() error {
			if s.Latest(s.changelog())["quiet key"] == "" {
				return errors.New("not in the changelog")
			}
			return nil
		})
		app.terminate()

		s.evict()
		s.start("router", "KEYSPLIT_START=group:"+s.id).WaitReady()
		if seed := s.launch("Seed", s.changelog(), s.results); !seed.wait().Success() {
			t.Fatalf("seeding ended with %v", seed.State())
		}
		s.run(s.split(), s.results).terminate()

		s.evict() // A static member that returns is not rebalanced, so sees no growth.
		s.AddPartitions(s.split(), 2)
		s.AddPartitions(s.results, 1)
		app = s.launch("Count", s.split(), s.results)
		app.eventually("Streams to refuse its changelog", func() error {
			if !strings.Contains(app.Log()+app.Output(), "has invalid partitions: expected: 6; actual: 4") {
				return errors.New("not in its log")
			}
			return nil
		})
		app.Kill()
		s.evict()
		s.AddPartitions(s.changelog(), 2)
		app = s.run(s.split(), s.results)
		app.eventually("a snapshot from a new partition", func() error {
			for _, r := range s.ReadStable(s.results) {
				if kafkatest.Header(r, keysplit.HeaderSource) == "5" {
					return nil
				}
			}
			return errors.New("none yet")
		})
		app.checkTotals(s.id, append(stopFeeding(), "quiet key"))
	})
}

// compileStreamsExample returns a class path that can run the example.
func compileStreamsExample(t *testing.T) string {
	t.Helper()
	jars, err := kafka.Classpath(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	pom, err := os.ReadFile("../examples/streams/pom.xml")
	if err != nil || !strings.Contains(string(pom), "<version>"+kafka.Version+"</version>") {
		t.Fatalf("the example's pom.xml must name the tested release, %s (%v)", kafka.Version, err)
	}
	classes := t.TempDir()
	javac := exec.CommandContext(t.Context(), "javac", "-J-XX:TieredStopAtLevel=1", "-proc:none",
		"-cp", jars, "-d", classes, "../examples/streams/src/main/java/Count.java", "../examples/streams/src/main/java/Seed.java")
	if out, err := javac.CombinedOutput(); err != nil {
		t.Fatalf("javac: %v\n%s", err, out)
	}
	return classes + string(os.PathListSeparator) + jars
}

// streamsApp is the Streams example, with an aggregator that reads its output.
type streamsApp struct {
	*pipeline
	id, results string
	classpath   string
	config      []string
}

func newStreamsApp(t *testing.T, classpath string, config ...string) *streamsApp {
	t.Helper()
	p := newPipeline(t, 4)
	p.start("aggregator", "KEYSPLIT_PARTIALS=snapshot", "KEYSPLIT_VALUE_FORMAT=int64").WaitReady()
	return &streamsApp{pipeline: p, id: p.group("streams"), results: p.input("aggregator"), classpath: classpath, config: config}
}

func (s *streamsApp) changelog() string { return s.id + "-counts-changelog" }

// launch starts a class of the example on an empty disk, so all that it knows
// comes from the changelog.
func (s *streamsApp) launch(class, input, output string) *example {
	s.t.Helper()
	shipped, err := os.ReadFile("../examples/streams/count.properties")
	if err != nil {
		s.t.Fatal(err)
	}
	dir := s.t.TempDir()
	file := filepath.Join(dir, "count.properties")
	lines := append([]string{
		string(shipped),
		"application.id=" + s.id,
		"bootstrap.servers=" + s.brokerList(),
		"state.dir=" + dir,
		// These, and the process id below, only save time: the new run takes
		// the old one's place and ends its transaction at once.
		"commit.interval.ms=500",
		"group.instance.id=only",
		// The default of 10 s is too short for a starved JVM.
		"transaction.timeout.ms=60000",
	}, s.config...)
	if err := errors.Join(
		os.WriteFile(file, []byte(strings.Join(lines, "\n")), 0o600),
		os.Mkdir(filepath.Join(dir, s.id), 0o700),
		os.WriteFile(filepath.Join(dir, s.id, "kafka-streams-process-metadata"), []byte(`{"processId":"00000000-0000-4000-8000-000000000001"}`), 0o600),
	); err != nil {
		s.t.Fatal(err)
	}
	// The JVM's options favour a quick start.
	return s.startExample("java", "-XX:TieredStopAtLevel=1", "-XX:+UseSerialGC", "-Xms128m", "-Djava.io.tmpdir="+dir,
		"-Dorg.slf4j.simpleLogger.defaultLogLevel=warn", "-cp", s.classpath, class, file, input, output)
}

// run launches the application and waits until it has committed some input.
func (s *streamsApp) run(input, output string) *example {
	s.t.Helper()
	app := s.launch("Count", input, output)
	app.waitForCommit(s.id, input)
	return app
}

// evict stands in for the session timeout: Streams stays in its group when it closes.
func (s *streamsApp) evict() {
	s.t.Helper()
	if _, err := s.Admin.LeaveGroup(s.t.Context(), kadm.LeaveGroup(s.id).InstanceIDs("only-1")); err != nil {
		s.t.Fatal(err)
	}
	s.WaitForMembers(s.id, 0)
}

// checkHotKeysHaveTwoSources shows that the totals really were merged.
func (s *streamsApp) checkHotKeysHaveTwoSources() {
	s.t.Helper()
	first := map[string]string{}
	for _, r := range s.ReadAll(s.results) {
		source := kafkatest.Header(r, keysplit.HeaderSource)
		if other, seen := first[string(r.Key)]; seen && other != source {
			return
		}
		first[string(r.Key)] = source
	}
	s.t.Error("no key has snapshots from two sources")
}
