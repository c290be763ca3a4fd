package aggregate

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

const binBytes = 16

// bin is a count at a position: a histogram's centre, or a bucket's index.
type bin struct {
	at float64
	n  int64
}

// bins are in strictly ascending order of position.
type bins []bin

func compareBins(x, y bin) int { return cmp.Compare(x.at, y.at) }

func (b bins) with(at float64) bins {
	i, known := slices.BinarySearchFunc(b, bin{at: at}, compareBins)
	if !known {
		b = insert(b, i, bin{at: at})
	}
	b[i].n++
	return b
}

func (b bins) plus(o bins) bins {
	return union(b, o, compareBins, func(x, y bin) bin { return bin{x.at, x.n + y.n} })
}

// appendField appends b as a further field of an object, unless b is empty.
func (b bins) appendField(dst []byte, name string) []byte {
	if len(b) == 0 {
		return dst
	}
	dst = append(append(append(dst, `,"`...), name...), `":[`...)
	for _, x := range b {
		dst = appendFloat(append(appendComma(dst), '['), x.at)
		dst = append(strconv.AppendInt(append(dst, ','), x.n, 10), ']')
	}
	return append(dst, ']')
}

// parseBins reverses appendField for at most limit bins, and counts them into e.
func parseBins(name, text string, limit int, e *extent, position func(text string) (float64, error)) (bins, error) {
	if text == "" {
		return nil, nil
	}
	b := make(bins, 0, min(limit, strings.Count(text, ",")/2+1))
	err := eachElement(name, text, func(text string) error {
		if len(b) == limit {
			return fmt.Errorf("there may be at most %d", limit)
		}
		var pair [2]string
		if err := splitTuple(text, pair[:]); err != nil {
			return err
		}
		at, err := position(pair[0])
		if err != nil {
			return err
		}
		if len(b) > 0 && at <= b[len(b)-1].at {
			return errors.New("it is not above the one before")
		}
		n, err := e.weigh(pair[1])
		b = append(b, bin{at, n})
		return err
	})
	return b, err
}
