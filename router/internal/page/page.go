// Package page is the router's live status page. It has no outside assets.
package page

import (
	"embed"
	"encoding/json"
	"net/http"
)

//go:embed assets
var assets embed.FS

// View is what the page shows. Rates are records a second.
type View struct {
	Source   Topic    `json:"source"`
	Split    Topic    `json:"split"`
	Strategy string   `json:"strategy"`
	Lag      int64    `json:"lag"` // negative if unknown
	HotKeys  []HotKey `json:"hotKeys"`
	// Problem is why the stream cannot be balanced, and Unready why this
	// instance is not routing.
	Problem string `json:"problem"`
	Unready string `json:"unready"`
	// Steered is whether partitions are loaded unevenly on purpose, to follow a group.
	Steered bool `json:"steered"`
	// Order is nil unless units are kept in order.
	Order *Order `json:"order"`
}

// Order is the state of this instance's units.
type Order struct {
	By    string `json:"by"`
	Held  int    `json:"held"`
	Moved int    `json:"moved"`
	// Why says what holds units, and Problem what someone must mend.
	Why     string `json:"why"`
	Problem string `json:"-"`
}

// Topic is the load on each partition, by all routers and by this one.
type Topic struct {
	Name      string    `json:"name"`
	All       []float64 `json:"all"`
	Own       []float64 `json:"own"`
	Imbalance float64   `json:"imbalance"`
}

// HotKey is a key, as printable text, and where it goes: home first.
type HotKey struct {
	Key        string  `json:"key"`
	Share      float64 `json:"share"`
	Pinned     bool    `json:"pinned"`
	Partitions []int32 `json:"partitions"`
}

// Serve adds the page to mux. A browser cannot send a token when it opens an
// address, so the page itself is open and holds no data; guard is on the data.
func Serve(mux *http.ServeMux, guard func(http.Handler) http.Handler, view func() View) {
	for route, file := range map[string]string{"/{$}": "page.html", "/internal/page.css": "page.css", "/internal/page.js": "page.js"} {
		mux.HandleFunc("GET "+route, func(w http.ResponseWriter, r *http.Request) {
			protect(w)
			http.ServeFileFS(w, r, assets, "assets/"+file)
		})
	}
	mux.Handle("GET /internal/status", guard(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		body, err := json.Marshal(view())
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		protect(w)
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(body)
	})))
}

func protect(w http.ResponseWriter) {
	w.Header().Set("Content-Security-Policy", "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; form-action 'none'; frame-ancestors 'none'")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
}
