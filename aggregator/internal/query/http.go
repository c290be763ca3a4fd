package query

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"
	"unicode/utf8"

	"github.com/keysplit/keysplit/internal/job"
	"github.com/keysplit/keysplit/internal/job/aggregate"
	"github.com/keysplit/keysplit/internal/job/window"
	"github.com/keysplit/keysplit/internal/service"
)

const (
	defaultTop = 10
	maxTop     = 1000
	// timeout bounds a query, which may scan every key of every instance.
	timeout = 30 * time.Second
)

// Server answers queries over HTTP.
type Server struct {
	svc   *service.Service
	job   job.Job
	store Store
	peers peers
}

// Serve adds the routes to the service's.
func Serve(svc *service.Service, j job.Job, store Store) *Server {
	s := &Server{svc: svc, job: j, store: store, peers: newPeers()}
	svc.Mux.Handle("GET /v1/keys/{key...}", svc.Guard(http.HandlerFunc(s.key)))
	svc.Mux.Handle("GET /v1/top", svc.Guard(http.HandlerFunc(s.top)))
	svc.Mux.Handle("POST "+peerPath, svc.Guard(http.HandlerFunc(s.peer)))
	return s
}

// shownKey and shownValue hold text or JSON where they can, and otherwise base64.
type shownKey struct {
	Key       *string `json:"key,omitempty"`
	KeyBase64 []byte  `json:"key_base64,omitempty"`
}

type shownValue struct {
	Start       *int64          `json:"start,omitempty"`
	End         *int64          `json:"end,omitempty"`
	Value       json.RawMessage `json:"value,omitempty"`
	ValueBase64 []byte          `json:"value_base64,omitempty"`
}

type shownEntry struct {
	shownKey
	shownValue
	Windows []shownValue `json:"windows,omitempty"`
}

func showKey(key []byte) shownKey {
	if utf8.Valid(key) {
		return shownKey{Key: new(string(key))}
	}
	return shownKey{KeyBase64: key}
}

func (s *Server) showValue(e Entry) shownValue {
	shown := shownValue{ValueBase64: e.Value}
	if json.Valid(e.Value) && utf8.Valid(e.Value) {
		shown = shownValue{Value: e.Value}
	}
	if e.Window != window.None {
		shown.Start, shown.End = &e.Window, new(e.Window+s.job.Window.Size)
	}
	return shown
}

func (s *Server) key(w http.ResponseWriter, r *http.Request) {
	key := []byte(r.PathValue("key"))
	entries, ok := s.ask(w, r, Question{Key: key})
	shown := shownEntry{shownKey: showKey(key)}
	switch {
	case !ok:
		return
	case len(entries) == 0:
		fail(w, http.StatusNotFound, errors.New("no total is held for this key"))
		return
	case s.job.Window.On():
		for _, e := range entries {
			shown.Windows = append(shown.Windows, s.showValue(e))
		}
	default:
		shown.shownValue = s.showValue(entries[0])
	}
	reply(w, http.StatusOK, shown)
}

func (s *Server) top(w http.ResponseWriter, r *http.Request) {
	q := Question{Top: defaultTop, By: r.URL.Query().Get("by")}
	if text := r.URL.Query().Get("n"); text != "" {
		var err error
		if q.Top, err = strconv.Atoi(text); err != nil || q.Top < 1 || q.Top > maxTop {
			fail(w, http.StatusBadRequest, fmt.Errorf("n is %.20q: give a number from 1 to %d", text, maxTop))
			return
		}
	}
	if _, err := aggregate.Ranker(s.job.Aggregate, q.By); err != nil {
		fail(w, http.StatusBadRequest, err)
		return
	}
	entries, ok := s.ask(w, r, q)
	if !ok {
		return
	}
	best := NewBest(q.Top)
	for _, e := range entries {
		best.Add(e)
	}
	shown := []shownEntry{}
	for _, e := range best.Sorted() {
		shown = append(shown, shownEntry{shownKey: showKey(e.Key), shownValue: s.showValue(e)})
	}
	reply(w, http.StatusOK, map[string]any{"top": shown})
}

// ask gathers the entries of every instance, or replies with why it cannot.
func (s *Server) ask(w http.ResponseWriter, r *http.Request, q Question) (entries []Entry, ok bool) {
	if label := r.URL.Query().Get("window"); label != "" {
		start, err := s.job.Window.ParseLabel(label)
		if err != nil {
			fail(w, http.StatusBadRequest, err)
			return nil, false
		}
		q.Window = &start
	}
	ctx, cancel := context.WithTimeout(r.Context(), timeout)
	defer cancel()
	answer, err := s.gather(ctx, q)
	switch {
	case err != nil:
		w.Header().Set("Retry-After", "1")
		fail(w, http.StatusServiceUnavailable, err)
	case answer.Final && q.Top > 0:
		fail(w, http.StatusGone, s.final(*q.Window))
	case answer.Final && len(answer.Entries) == 0:
		fail(w, http.StatusNotFound, s.final(*q.Window))
	default:
		return answer.Entries, true
	}
	return nil, false
}

func (s *Server) final(start int64) error {
	label := s.job.Window.Label(start)
	return fmt.Errorf("window %s is final, and no longer held: read its totals from topic %s, under the keys that end in @%s", label, s.svc.MergedTopic, label)
}

func fail(w http.ResponseWriter, status int, err error) {
	reply(w, status, map[string]string{"error": err.Error()})
}

func reply(w http.ResponseWriter, status int, body any) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) //nolint:errchkjson // It fails only if the client has gone.
}
