package worker

import (
	"math"
	"runtime/debug"
	"time"
)

const (
	// fullCommit is the most that the loop lets a stage hold before it commits early.
	fullCommit = 32 << 20
	// reserve is the memory that fetching, committing and garbage need beside the states.
	reserve = 72 << 20
	// usualLimit stands in for the memory limit of a program that has none.
	usualLimit = 192 << 20
	// quickCommit is how long a commit should take once the room has grown.
	quickCommit = 10 * time.Second
)

// room is how many bytes of states make a full commit.
//
// A commit that comes before a key's next record combines nothing: each record
// becomes a partial, and the aggregator reads and writes the key's whole state for
// each. So the room grows to what memory allows. It grows only after a full commit,
// which the loop permits only while the cluster takes commits quickly.
type room int64

// share returns the part of the room that held bytes take, as that part of fullCommit.
func (r room) share(held int) int { return int(int64(held) * (fullCommit >> 10) / int64(r>>10)) }

// grown returns the room that follows a full commit that took so long.
func (r room) grown(took time.Duration, most room) room {
	times := min(4, max(1, quickCommit.Seconds()/took.Seconds()))
	return min(room(float64(r)*times), most)
}

// mostRoom returns the room that a memory limit allows.
func mostRoom(limit int64) room {
	if limit == math.MaxInt64 {
		limit = usualLimit
	}
	return room(max(fullCommit, min(limit/8*5, limit-reserve)))
}

func memoryLimit() int64 { return debug.SetMemoryLimit(-1) } // A negative argument only reads it.
