// Package proxy stands between Kafka clients and brokers on loopback, to cut
// and delay their connections and to catch a chosen request on its way.
package proxy

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/twmb/franz-go/pkg/kbin"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// maxFrame is Kafka's default limit on a request.
const maxFrame = 100 << 20

// Proxy has one listener for each broker. Have the brokers advertise [Proxy.Addrs].
type Proxy struct {
	listeners []net.Listener
	delay     atomic.Int64

	mu      sync.Mutex
	links   map[*link]struct{}
	refused map[int]int // by broker, how many cuts are in force
	traps   []*trap
}

// link is one client's connection to one broker.
type link struct {
	broker         int
	client, server net.Conn
}

// Listen opens a port for each of n brokers. Clients wait until [Proxy.Serve].
func Listen(ctx context.Context, n int) (*Proxy, error) {
	p := &Proxy{links: map[*link]struct{}{}, refused: map[int]int{}}
	for range n {
		listener, err := new(net.ListenConfig).Listen(ctx, "tcp", "127.0.0.1:0")
		if err != nil {
			p.Close()
			return nil, err
		}
		p.listeners = append(p.listeners, listener)
	}
	return p, nil
}

// Addrs returns the address that stands for each broker.
func (p *Proxy) Addrs() []string {
	addrs := make([]string, len(p.listeners))
	for i, listener := range p.listeners {
		addrs[i] = listener.Addr().String()
	}
	return addrs
}

// Serve starts passing connections to the brokers' own addresses.
func (p *Proxy) Serve(brokers []string) {
	for broker, listener := range p.listeners {
		go func() {
			for {
				client, err := listener.Accept()
				if err != nil {
					return
				}
				go p.pass(client, broker, brokers[broker])
			}
		}()
	}
}

// Close ends every connection and stops listening.
func (p *Proxy) Close() {
	for _, listener := range p.listeners {
		listener.Close()
	}
	p.Cut()
}

// Cut closes the connections to the given brokers, or to all, and hangs up on
// new ones until mend is called.
func (p *Proxy) Cut(brokers ...int) (mend func()) {
	if len(brokers) == 0 {
		for broker := range p.listeners {
			brokers = append(brokers, broker)
		}
	}
	refuse := func(change int) {
		p.mu.Lock()
		defer p.mu.Unlock()
		for _, broker := range brokers {
			p.refused[broker] += change
		}
		for l := range p.links {
			if p.refused[l.broker] > 0 {
				l.client.Close()
				l.server.Close()
			}
		}
	}
	refuse(1)
	return sync.OnceFunc(func() { refuse(-1) })
}

// Delay holds back every request and every response by d, until it is called with 0.
func (p *Proxy) Delay(d time.Duration) { p.delay.Store(int64(d)) }

func (p *Proxy) pass(client net.Conn, broker int, addr string) {
	defer client.Close()
	server, err := (&net.Dialer{Timeout: 5 * time.Second}).DialContext(context.Background(), "tcp", addr)
	if err != nil {
		return
	}
	defer server.Close()
	l := &link{broker, client, server}
	if !p.admit(l) {
		return
	}
	defer p.forget(l)

	var requests sync.WaitGroup
	defer requests.Wait()
	requests.Go(func() {
		p.pump(server, client, func(request []byte) bool { return p.spring(l, request) })
		// As on a real network, what was sent arrives although its sender is gone.
		_ = server.SetReadDeadline(time.Now().Add(time.Second))
	})
	p.pump(client, server, func([]byte) bool { return true })
	client.Close()
}

func (p *Proxy) admit(l *link) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.refused[l.broker] > 0 {
		return false
	}
	p.links[l] = struct{}{}
	return true
}

func (p *Proxy) forget(l *link) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.links, l)
}

// pump copies Kafka's size-prefixed frames until a side closes or allow refuses one.
func (p *Proxy) pump(to, from net.Conn, allow func(body []byte) bool) {
	frame := make([]byte, 4)
	for {
		if _, err := io.ReadFull(from, frame[:4]); err != nil {
			return
		}
		size := int(binary.BigEndian.Uint32(frame))
		if size > maxFrame {
			return
		}
		frame = slices.Grow(frame[:4], size)[:4+size]
		if _, err := io.ReadFull(from, frame[4:]); err != nil || !allow(frame[4:]) {
			return
		}
		time.Sleep(time.Duration(p.delay.Load()))
		if _, err := to.Write(frame); err != nil {
			return
		}
	}
}

// Fate is what becomes of a caught request.
type Fate int

const (
	// Deliver passes the request on.
	Deliver Fate = iota
	// Drop closes the connection in its place.
	Drop
	// LoseReply passes it on, but closes the connection before the reply.
	LoseReply
)

type trap struct {
	client string
	key    int16
	caught chan []byte
	fate   chan Fate
}

// Catch waits for the next request with this API key from a client whose id has this
// prefix. It and those behind it stay in the proxy until release is called.
func (p *Proxy) Catch(ctx context.Context, client string, key int16) (request []byte, release func(Fate), err error) {
	t := &trap{client, key, make(chan []byte, 1), make(chan Fate, 1)}
	p.mu.Lock()
	p.traps = append(p.traps, t)
	p.mu.Unlock()
	select {
	case request := <-t.caught:
		return request, func(fate Fate) { t.fate <- fate }, nil
	case <-ctx.Done():
		t.fate <- Deliver
		p.take(func(other *trap) bool { return other == t })
		return nil, nil, fmt.Errorf("waiting for request %d from %s: %w", key, client, context.Cause(ctx))
	}
}

// Decode reads a caught request into req, which must be of its kind.
func Decode(request []byte, req kmsg.Request) error {
	header := kbin.Reader{Src: request}
	header.Int16()
	req.SetVersion(header.Int16())
	header.Int32()
	if header.NullableString(); req.IsFlexible() {
		kmsg.SkipTags(&header)
	}
	return req.ReadFrom(header.Src)
}

// take removes and returns the first trap that matches, if any does.
func (p *Proxy) take(match func(*trap) bool) *trap {
	p.mu.Lock()
	defer p.mu.Unlock()
	i := slices.IndexFunc(p.traps, match)
	if i < 0 {
		return nil
	}
	t := p.traps[i]
	p.traps = slices.Delete(p.traps, i, i+1)
	return t
}

// spring holds a request if a trap wants it, and reports whether to pass it on.
func (p *Proxy) spring(l *link, request []byte) bool {
	// The header is key:int16 version:int16 correlation:int32 length:int16 client.
	const clientAt = 10
	if len(request) < clientAt {
		return true
	}
	key := int16(binary.BigEndian.Uint16(request))
	client := request[clientAt:min(len(request), clientAt+int(binary.BigEndian.Uint16(request[clientAt-2:])))]
	t := p.take(func(t *trap) bool { return t.key == key && strings.HasPrefix(string(client), t.client) })
	if t == nil {
		return true
	}
	t.caught <- slices.Clone(request)
	fate := <-t.fate
	if fate != Deliver {
		l.client.Close()
	}
	return fate != Drop
}
