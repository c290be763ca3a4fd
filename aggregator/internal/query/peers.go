package query

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/keysplit/keysplit/internal/kafka"
	"github.com/keysplit/keysplit/partitioner"
)

// Instances find each other through their consumer group, with no registry of
// their own: each puts its HTTP address in its client id, after an @.
const (
	peerPath       = "/internal/v1/ask"
	maxQuestion    = 2 << 20
	maxAnswer      = 256 << 20
	membersFreshly = time.Second
)

type peers struct {
	client *http.Client

	mu      sync.Mutex
	members []kafka.Member
	read    time.Time
}

func newPeers() peers {
	return peers{client: &http.Client{
		// The token goes to group members only: through no proxy, after no redirect.
		Transport:     &http.Transport{DialContext: (&net.Dialer{Timeout: 2 * time.Second}).DialContext, IdleConnTimeout: time.Minute},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}}
}

// Close drops the connections to peers.
func (s *Server) Close() { s.peers.client.CloseIdleConnections() }

// ClientID returns base with the address at which peers reach this instance: the
// advertised one or else the one it listens on, if any. An address without a
// host means the host that the broker sees.
func ClientID(base, advertised, listening string) string {
	if host, port, err := net.SplitHostPort(listening); err == nil && net.ParseIP(host).IsUnspecified() {
		listening = ":" + port
	}
	if listening == "" {
		return base
	}
	return base + "@" + cmp.Or(advertised, listening)
}

func address(m kafka.Member) (string, error) {
	_, addr, _ := strings.Cut(m.ClientID, "@")
	host, port, err := net.SplitHostPort(addr)
	if err != nil {
		return "", errors.New("their instance serves no HTTP: set its KEYSPLIT_HTTP_ADDR")
	}
	return net.JoinHostPort(cmp.Or(host, m.Host[strings.LastIndex(m.Host, "/")+1:]), port), nil
}

func (s *Server) members(ctx context.Context) ([]kafka.Member, error) {
	p := &s.peers
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.read) > membersFreshly {
		group, err := kafka.DescribeGroup(ctx, s.svc.Admin, s.svc.Group)
		if err != nil {
			return nil, err
		}
		p.members, p.read = group.Members, time.Now()
	}
	return p.members, nil
}

// gather returns the entries of all the partitions that q concerns, or an error.
// It never answers short.
func (s *Server) gather(ctx context.Context, q Question) (all Answer, err error) {
	total := s.store.Partitions()
	if total == 0 {
		return all, errors.New("this instance is starting")
	}
	missing := []int32{partitioner.Home(q.Key, total)}
	if q.Top > 0 {
		missing = make([]int32, total)
		for p := range missing {
			missing[p] = int32(p)
		}
	}
	// An entry counts only from the first to answer for its partition: during a
	// rebalance, two may.
	take := func(a Answer) {
		all.Final = all.Final || a.Final
		for _, e := range a.Entries {
			if slices.Contains(missing, partitioner.Home(e.Key, total)) {
				all.Entries = append(all.Entries, e)
			}
		}
		missing = slices.DeleteFunc(missing, func(p int32) bool { return slices.Contains(a.Partitions, p) })
	}

	own, cause := s.store.Answer(ctx, q)
	if cause == nil {
		take(own)
	}
	if len(missing) > 0 {
		answers, err := s.askOwners(ctx, q, missing)
		for _, a := range answers {
			take(a)
		}
		cause = cmp.Or(cause, err, errors.New("the group is rebalancing"))
	}
	if len(missing) > 0 {
		return all, fmt.Errorf("part of the state (partitions %v) is restoring or out of reach: %w", missing[:min(len(missing), 32)], cause)
	}
	return all, nil
}

// askOwners returns what answers it gets, and the first failure.
func (s *Server) askOwners(ctx context.Context, q Question, partitions []int32) ([]Answer, error) {
	members, err := s.members(ctx)
	answers, failures := make([]Answer, len(members)), make([]error, len(members))
	var asking sync.WaitGroup
	for i, m := range members {
		if slices.ContainsFunc(m.Partitions[s.svc.ResultsTopic], func(p int32) bool { return slices.Contains(partitions, p) }) {
			asking.Go(func() { answers[i], failures[i] = s.askPeer(ctx, m, q) })
		}
	}
	asking.Wait()
	return answers, cmp.Or(err, cmp.Or(failures...))
}

// peerQuestion names the group, in case the address now belongs to another pipeline.
type peerQuestion struct {
	Group string `json:"group"`
	Question
}

func (s *Server) askPeer(ctx context.Context, m kafka.Member, q Question) (Answer, error) {
	addr, err := address(m)
	if err != nil {
		return Answer{}, err
	}
	body, err := json.Marshal(peerQuestion{s.svc.Group, q})
	if err != nil {
		return Answer{}, err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+addr+peerPath, bytes.NewReader(body))
	if err != nil {
		return Answer{}, err
	}
	s.svc.Authorize(req)
	resp, err := s.peers.client.Do(req)
	if err != nil {
		return Answer{}, fmt.Errorf("%w; if that instance is up, check its KEYSPLIT_HTTP_ADDR and KEYSPLIT_HTTP_ADVERTISE", err)
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(io.LimitReader(resp.Body, 300))
		return Answer{}, fmt.Errorf("%s says: %s", addr, bytes.TrimSpace(text))
	}
	var answer Answer
	if err := json.NewDecoder(io.LimitReader(resp.Body, maxAnswer)).Decode(&answer); err != nil {
		return Answer{}, fmt.Errorf("reading the answer of %s: %w", addr, err)
	}
	return answer, nil
}

// peer answers another instance, for this one's partitions only.
func (s *Server) peer(w http.ResponseWriter, r *http.Request) {
	var q peerQuestion
	if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, maxQuestion)).Decode(&q); err != nil || q.Group != s.svc.Group || q.Top > maxTop {
		http.Error(w, "this is no question from an aggregator of this group", http.StatusBadRequest)
		return
	}
	answer, err := s.store.Answer(r.Context(), q.Question)
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	reply(w, http.StatusOK, answer)
}
