// Package claim is what the loop stores in the metadata of a committed offset,
// and what a successor makes of it. It does no I/O.
//
// Kafka can tear a transaction: commit it on some partitions and abort it on the
// others. So each offset names the instance that reads on from it, and before
// each commit that instance writes down an [Intent]. Whoever finds the claims of
// an instance that is gone can then end its open transaction, see what each
// partition got of its last commit, and make that commit whole.
package claim

import (
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"hash/fnv"
	"net/url"
	"strings"

	"github.com/keysplit/keysplit/internal/job/window"
)

// The format is stored; see README.md. The clock comes first, in a form of
// its own that earlier releases read, and they ignore what follows it.
const (
	tag     = "keysplit-claim/"
	version = "1"
)

// Claim is the metadata of one partition's committed offset.
type Claim struct {
	// Ours is whether the loop read up to the offset, as against a person or a
	// tool setting it. Only then is there a Clock.
	Ours  bool
	Clock window.Clock
	// Destination is where the output for the records before the offset went.
	Destination Destination
	// Promise is a digest of what its writer promised of that output, such as an order.
	Promise string
	// Late is set if the group was told to start after the oldest record.
	Late bool
	// Owner is zero unless an instance may have a transaction on the partition.
	Owner Owner
	// Intent is the owner's latest commit. Only one of its partitions has it.
	Intent *Intent
	// Doubted is set once that commit is known to have been asked for and not granted.
	Doubted bool
	// Repairer is the instance that has begun to write again what that commit lacks.
	Repairer Owner
}

// noteField is the name of a note. It is not part of a Claim, which outlives its generation.
const noteField = "note"

// WithNote returns the metadata that stores c, and a note for the other members of a generation.
func (c Claim) WithNote(generation int32, note []byte) string {
	return c.encode(fmt.Sprintf("%d.%s", generation, base64.RawURLEncoding.EncodeToString(note)))
}

// Note returns the note in some metadata, or nil if it has none for this generation.
func Note(metadata string, generation int32) []byte {
	_, text, found := strings.Cut(metadata, fmt.Sprintf("%s=%d.", noteField, generation))
	note, err := base64.RawURLEncoding.DecodeString(text)
	if !found || err != nil {
		return nil
	}
	return note
}

// Destination is an output topic.
type Destination struct{ Topic, ID string }

// DestinationOf shortens a topic's id, which is zero before Kafka 2.8.
func DestinationOf(topic string, id [16]byte) Destination {
	return Destination{topic, hex.EncodeToString(id[:4])}
}

// Owner is a member of the group, with its transactional id.
type Owner struct{ Member, TransactionalID string }

// Digest shortens a member id to the form that an [Owner] has, or a promise.
func Digest(text string) string {
	digest := fnv.New64a()
	digest.Write([]byte(text))
	return hex.EncodeToString(digest.Sum(nil))
}

// writers are those who may have a transaction on the partition.
func (c Claim) writers() []Owner { return []Owner{c.Owner, c.Repairer} }

// String returns the metadata that stores c.
func (c Claim) String() string { return c.encode("") }

func (c Claim) encode(note string) string {
	var parts, fields []string
	if c.Ours {
		parts = append(parts, c.Clock.Metadata())
	}
	add := func(name, value string) {
		if value != "" {
			fields = append(fields, name+"="+url.QueryEscape(value))
		}
	}
	add("to", c.Destination.Topic)
	add("id", c.Destination.ID)
	add("promise", c.Promise)
	if c.Late {
		add("late", "true")
	}
	add("member", c.Owner.Member)
	add("txn", c.Owner.TransactionalID)
	if c.Intent != nil {
		add("intent", c.Intent.encode())
	}
	if c.Doubted {
		add("doubted", "true")
	}
	add("repairer", c.Repairer.Member)
	add("repairer_txn", c.Repairer.TransactionalID)
	add(noteField, note) // Last, for Note.
	if len(fields) > 0 {
		parts = append(parts, tag+version, strings.Join(fields, "&"))
	}
	return strings.Join(parts, " ")
}

// Parse reverses [Claim.String]. Anyone else's metadata is a zero Claim.
func Parse(metadata string) (c Claim, err error) {
	c.Clock, c.Ours = window.ParseClock(metadata)
	_, rest, claimed := strings.Cut(metadata, tag)
	if !claimed {
		return c, nil
	}
	stored, query, _ := strings.Cut(rest, " ")
	if stored != version {
		return c, fmt.Errorf("it has format version %.20q, and this release reads %s", stored, version)
	}
	fields, err := url.ParseQuery(query)
	if err != nil {
		return c, err
	}
	c.Destination = Destination{fields.Get("to"), fields.Get("id")}
	c.Promise = fields.Get("promise")
	c.Late, c.Owner = fields.Has("late"), Owner{fields.Get("member"), fields.Get("txn")}
	c.Doubted, c.Repairer = fields.Has("doubted"), Owner{fields.Get("repairer"), fields.Get("repairer_txn")}
	if fields.Has("intent") {
		c.Intent, err = decodeIntent(fields.Get("intent"))
	}
	return c, err
}
