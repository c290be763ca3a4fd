// Package broker runs an embedded Kafka broker (franz-go's kfake) for trying
// keysplit out. It keeps everything in memory and asks for no authentication.
package broker

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"regexp"
	"strconv"
	"strings"

	"github.com/twmb/franz-go/pkg/kfake"
)

const (
	// DefaultPartitions is the size of a topic created without a partition count.
	DefaultPartitions = 16

	maxPartitions = 10_000
)

var topicName = regexp.MustCompile(`^[a-zA-Z0-9._-]{1,249}$`)

// Config says where the broker listens and what it starts with.
type Config struct {
	// Listen is HOST:PORT. Empty means a free port on loopback.
	Listen string
	// Advertise is the HOST:PORT that clients are told to use after their first
	// request. Empty means the address listened on, or localhost when that is
	// every interface.
	Advertise string
	// Topics are created at the start. Each is NAME or NAME:PARTITIONS. Any other
	// topic is created when a client that allows it first asks for it.
	Topics []string
}

// Broker is a running single-node cluster.
type Broker struct {
	cluster *kfake.Cluster
}

// Start returns a broker that is ready for clients. Close it when done.
func Start(ctx context.Context, cfg Config) (*Broker, error) {
	opts := []kfake.Opt{
		kfake.NumBrokers(1),
		kfake.AllowAutoTopicCreation(),
		kfake.DefaultNumPartitions(DefaultPartitions),
	}
	for _, spec := range cfg.Topics {
		name, partitions, err := parseTopic(spec)
		if err != nil {
			return nil, err
		}
		opts = append(opts, kfake.SeedTopics(partitions, name))
	}
	listener, err := listen(ctx, cfg)
	if err != nil {
		return nil, err
	}
	opts = append(opts, kfake.ListenFn(func(string, string) (net.Listener, error) { return listener, nil }))
	cluster, err := kfake.NewCluster(opts...)
	if err != nil {
		_ = listener.Close() // kfake may have closed it already
		return nil, fmt.Errorf("starting the embedded broker: %w", err)
	}
	return &Broker{cluster}, nil
}

// Addr returns the HOST:PORT to give to clients.
func (b *Broker) Addr() string { return b.cluster.ListenAddrs()[0] }

// Close stops the broker and drops its data.
func (b *Broker) Close() { b.cluster.Close() }

func parseTopic(spec string) (name string, partitions int32, err error) {
	name, count, counted := strings.Cut(strings.TrimSpace(spec), ":")
	if !topicName.MatchString(name) || name == "." || name == ".." {
		return "", 0, fmt.Errorf("topic %q: a name is 1 to 249 letters, digits, dots, dashes and underscores", spec)
	}
	if !counted {
		return name, DefaultPartitions, nil
	}
	n, err := strconv.ParseInt(count, 10, 32)
	if err != nil || n < 1 || n > maxPartitions {
		return "", 0, fmt.Errorf("topic %q: write NAME:PARTITIONS with 1 to %d partitions, such as clicks:16", spec, maxPartitions)
	}
	return name, int32(n), nil
}

func listen(ctx context.Context, cfg Config) (net.Listener, error) {
	if cfg.Advertise != "" {
		host, port, err := net.SplitHostPort(cfg.Advertise)
		if n, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || n == 0 || host == "" {
			return nil, fmt.Errorf("cannot advertise %q: write HOST:PORT, such as broker:9092", cfg.Advertise)
		}
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", cmp.Or(cfg.Listen, "127.0.0.1:0"))
	if err != nil {
		return nil, fmt.Errorf("%w: listen on a free HOST:PORT of this machine, such as localhost:19092", err)
	}
	return advertised{listener, address(cmp.Or(cfg.Advertise, dialable(listener.Addr())))}, nil
}

// dialable replaces "every interface", which clients cannot connect to.
func dialable(addr net.Addr) string {
	if tcp, ok := addr.(*net.TCPAddr); ok && tcp.IP.IsUnspecified() {
		return net.JoinHostPort("localhost", strconv.Itoa(tcp.Port))
	}
	return addr.String()
}

// advertised overrides a listener's address, which kfake puts in its metadata.
type advertised struct {
	net.Listener
	addr address
}

func (a advertised) Addr() net.Addr { return a.addr }

type address string

func (address) Network() string  { return "tcp" }
func (a address) String() string { return string(a) }
