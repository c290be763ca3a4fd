package registry

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"math"
	"net/http"

	"github.com/twmb/franz-go/pkg/sr"
)

// maxReferences is how many other schemas one may need, directly or not.
const maxReferences = 200

var (
	errUnknown  = errors.New("is not in the schema registry")
	errSomeLack = errors.New("the servers that answer do not have it, but another may")
	errTooLarge = fmt.Errorf("is over the limit of %d MiB and %d references", maxCachedBytes>>20, maxReferences)
)

// source is the text of a schema, under the name by which others refer to it.
type source struct{ name, text string }

// fetch returns a schema's text, after that of everything that it refers to.
func (c *Client) fetch(ctx context.Context, id uint32) (sr.SchemaType, []source, error) {
	f := fetcher{Client: c, seen: map[string]bool{}}
	var root sr.Schema
	err := errUnknown
	if id > 0 && id <= math.MaxInt32 { // No registry gives out others.
		root, err = c.ask(func(server *sr.Client) (sr.Schema, error) { return server.SchemaByID(ctx, int(id)) })
	}
	if err == nil && root.Type != sr.TypeJSON {
		err = f.add(sr.WithParams(ctx, sr.ShowDeleted), rootName, root)
	}
	switch {
	case err == nil:
		return root.Type, f.sources, nil
	case errors.Is(err, errUnknown), errors.Is(err, errTooLarge):
		return 0, nil, fmt.Errorf("schema id %d %w", id, err)
	}
	return 0, nil, &UnavailableError{id: id, cause: err}
}

// rootName names the schema that was asked for among its references.
const rootName = "(schema)"

type fetcher struct {
	*Client
	seen    map[string]bool
	sources []source
	bytes   int
}

func (f *fetcher) add(ctx context.Context, name string, s sr.Schema) error {
	if f.bytes += len(s.Schema); f.bytes > maxCachedBytes || len(f.seen) > maxReferences {
		return errTooLarge
	}
	for _, ref := range s.References {
		if f.seen[ref.Name] {
			continue
		}
		f.seen[ref.Name] = true
		referred, err := f.ask(func(server *sr.Client) (sr.Schema, error) {
			found, err := server.SchemaByVersion(ctx, ref.Subject, ref.Version)
			return found.Schema, err
		})
		if errors.Is(err, errUnknown) {
			return fmt.Errorf("refers to version %d of subject %.200q, which %w", ref.Version, ref.Subject, err)
		}
		if err == nil {
			err = f.add(ctx, ref.Name, referred)
		}
		if err != nil {
			return err
		}
	}
	f.sources = append(f.sources, source{name, s.Schema})
	return nil
}

// ask tries each server in turn, and a lone one twice. One server may lag behind
// the others, so a schema is unknown only if all of them say so.
func (c *Client) ask(get func(*sr.Client) (sr.Schema, error)) (s sr.Schema, err error) {
	var silence error
	unknown := 0
	for i := range max(2, len(c.servers)) {
		s, err = get(c.servers[i%len(c.servers)])
		refusal, refused := errors.AsType[*sr.ResponseError](err)
		_, tooLarge := errors.AsType[*http.MaxBytesError](err)
		switch {
		case err == nil && s.Schema == "":
			silence = errors.New("its answer holds no schema; check KEYSPLIT_REGISTRY_URL")
		case err == nil:
			return s, nil
		case tooLarge:
			return s, errTooLarge
		// A bare 404 may come from a proxy or a wrong path, and says nothing of the schema.
		case refused && refusal.StatusCode == http.StatusNotFound && refusal.ErrorCode/100 == http.StatusNotFound:
			if unknown++; unknown == len(c.servers) {
				return s, errUnknown
			}
		default:
			silence = explain(err)
		}
	}
	if unknown > 0 {
		return s, fmt.Errorf("%w; %w", errSomeLack, silence)
	}
	return s, silence
}

// Check returns why the registry would not give out schemas now, or nil.
func (c *Client) Check(ctx context.Context) error {
	// Either a schema or word that there is none shows that the URL and the login are right.
	_, err := c.ask(func(server *sr.Client) (sr.Schema, error) { return server.SchemaByID(ctx, 1) })
	if errors.Is(err, errUnknown) || errors.Is(err, errSomeLack) || errors.Is(err, errTooLarge) {
		return nil
	}
	return err
}

// explain adds the likely fix to a failed request. It leaves out the body of an
// answer, in which a proxy may repeat the request's credentials.
func explain(err error) error {
	const checkURL = "check that it is up, and KEYSPLIT_REGISTRY_URL"
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return fmt.Errorf("%w; give the authority that signed its certificate in KEYSPLIT_REGISTRY_CA_FILE", err)
	}
	refusal, ok := errors.AsType[*sr.ResponseError](err)
	if !ok {
		return fmt.Errorf("%w; %s", err, checkURL)
	}
	fix := checkURL
	switch refusal.StatusCode {
	case http.StatusUnauthorized:
		fix = "check KEYSPLIT_REGISTRY_USERNAME and KEYSPLIT_REGISTRY_PASSWORD, or KEYSPLIT_REGISTRY_TOKEN"
	case http.StatusForbidden:
		fix = "allow this login to read the topic's subjects, and those that they refer to"
	}
	return fmt.Errorf("%s answered %d %s; %s", refusal.URL, refusal.StatusCode, http.StatusText(refusal.StatusCode), fix)
}
