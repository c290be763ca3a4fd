package job

import (
	"context"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/keysplit/keysplit/internal/job/aggregate"
	"github.com/keysplit/keysplit/internal/job/registry"
	"github.com/keysplit/keysplit/partial"
)

// Values makes JSON of the fields that a job or a router reads. Only one goroutine may use it.
type Values struct {
	reader *registry.Reader // nil if the records are ready as they are
	record kgo.Record
}

// Values returns a reader of the fields that j needs. A count needs none, and a
// user's own aggregate reads records for itself.
func (j Job) Values(schemas *registry.Client) *Values {
	return NewValues(schemas, aggregate.Paths(j.Aggregate))
}

// NewValues returns a reader of the fields at paths. Without any, it never asks the registry.
func NewValues(schemas *registry.Client, paths []aggregate.Path) *Values {
	if schemas != nil && len(paths) > 0 {
		return &Values{reader: schemas.Reader(paths...)}
	}
	return &Values{}
}

// Decodes reports whether v reads with the registry.
func (v *Values) Decodes() bool { return v.reader != nil }

// Share adds to a group's settings whether v has a registry. Members may reach it by different URLs.
func (v *Values) Share(settings map[string]string) {
	if v.Decodes() {
		settings["KEYSPLIT_REGISTRY_URL"] = "set"
	}
}

// Fields is a record's fields.
type Fields struct {
	// Record is the record itself, or one with only a value, in JSON.
	Record *kgo.Record
	found  []string
}

// Read returns r's fields, which are valid until the next call. Unless the error
// is [registry.Unavailable], it is the record's fault.
func (v *Values) Read(ctx context.Context, r *kgo.Record) (_ Fields, err error) {
	if !v.Decodes() {
		return Fields{Record: r}, nil
	}
	v.record.Value, err = v.reader.JSON(ctx, r.Value)
	return Fields{&v.record, v.reader.Found()}, err
}

// AddTo adds the record to a state of the job that it was read for.
func (f Fields) AddTo(state partial.State) error {
	if len(f.found) > 0 {
		return aggregate.AddFound(state, f.found)
	}
	return state.Add(f.Record)
}
