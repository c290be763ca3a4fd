package state

import (
	"encoding/json"
	"slices"
)

// Ahead lists the partials that were merged ahead of the group's offset, and are
// skipped when the group comes to them.
type Ahead []Stretch

// Stretch is the partials before offset End of the windows that end after From and by Until.
type Stretch struct {
	From  int64 `json:"from"`
	Until int64 `json:"until"`
	End   int64 `json:"end"`
}

// Covers reports whether the stretch is about the window that ends at that time.
func (s Stretch) Covers(windowEnd int64) bool { return s.From < windowEnd && windowEnd <= s.Until }

// Has reports whether a partial was merged ahead.
func (a Ahead) Has(windowEnd, offset int64) bool {
	return slices.ContainsFunc(a, func(s Stretch) bool { return offset < s.End && s.Covers(windowEnd) })
}

// Record returns the record that stores a, or deletes it if it is empty.
func (a Ahead) Record() (key, value []byte, err error) {
	key = []byte{kindAhead}
	if len(a) == 0 {
		return key, nil, nil
	}
	body, err := json.Marshal(a)
	return key, Seal(key, append(make([]byte, HeaderBytes), body...)), err
}
