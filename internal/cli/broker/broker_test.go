package broker

import (
	"net"
	"strings"
	"testing"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kgo"
)

func start(t *testing.T, cfg Config) *Broker {
	t.Helper()
	b, err := Start(t.Context(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(b.Close)
	return b
}

func TestTopicsAreCreatedAtTheStartOrOnFirstUse(t *testing.T) {
	b := start(t, Config{Topics: []string{"sized:3", "unsized"}})
	client, err := kgo.NewClient(kgo.SeedBrokers(b.Addr()), kgo.AllowAutoTopicCreation())
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	if err := client.ProduceSync(t.Context(), &kgo.Record{Topic: "unknown"}).FirstErr(); err != nil {
		t.Fatal(err)
	}
	topics, err := kadm.NewClient(client).ListTopics(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]int{"sized": 3, "unsized": DefaultPartitions, "unknown": DefaultPartitions} {
		if got := len(topics[name].Partitions); got != want {
			t.Errorf("%s has %d partitions, want %d", name, got, want)
		}
	}
}

func TestClientsAreToldAnAddressTheyCanDial(t *testing.T) {
	if got := start(t, Config{Advertise: "localhost:19092"}).Addr(); got != "localhost:19092" {
		t.Errorf("advertised %s, want localhost:19092", got)
	}
	if got := dialable(&net.TCPAddr{IP: net.IPv6unspecified, Port: 9092}); got != "localhost:9092" {
		t.Errorf("every interface is advertised as %s, want localhost:9092", got)
	}
}

func TestBadSettingsAreRefusedWithTheFix(t *testing.T) {
	for want, cfg := range map[string]Config{
		"listen on a free HOST:PORT":       {Listen: start(t, Config{}).Addr()},
		"missing port":                     {Listen: "9092"},
		`"broker": write HOST:PORT`:        {Advertise: "broker"},
		`"a b": a name is`:                 {Topics: []string{"a b"}},
		`"t:0": write NAME:PARTITIONS`:     {Topics: []string{"t:0"}},
		`"t:10001": write NAME:PARTITIONS`: {Topics: []string{"t:10001"}},
	} {
		if _, err := Start(t.Context(), cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got error %v, want %q in it", err, want)
		}
	}
}
