package keystream

import (
	"fmt"
	"math"
	"math/rand/v2"
)

// Zipf draws ranks from 1 to a number of keys, each with a probability in
// proportion to rank^-exponent. Unlike math/rand's, it takes exponents of 1 and
// below, where most real streams are.
//
// It uses rejection-inversion (Hörmann and Derflinger, 1996), which needs no
// table: a point is drawn under the curve x^-exponent, and kept if it falls in
// the part of its nearest rank's strip whose area is that rank's weight.
type Zipf struct {
	rng       *rand.Rand
	keys      float64
	exponent  float64
	low, high float64 // the range of the area to draw from
}

// NewZipf returns a generator whose ranks depend only on the arguments.
func NewZipf(keys int, exponent float64, seed uint64) (*Zipf, error) {
	if keys < 1 {
		return nil, fmt.Errorf("a Zipf stream needs at least one key, not %d", keys)
	}
	if !(exponent > 0) || math.IsInf(exponent, 1) {
		return nil, fmt.Errorf("the Zipf exponent must be a number above 0, not %v", exponent)
	}
	z := &Zipf{
		rng:      rand.New(rand.NewPCG(seed, 0)),
		keys:     float64(keys),
		exponent: exponent,
	}
	z.low, z.high = z.area(1.5)-1, z.area(z.keys+0.5)
	return z, nil
}

// Next returns the next rank; 1 is the most frequent.
func (z *Zipf) Next() int {
	for {
		a := z.low + z.rng.Float64()*(z.high-z.low)
		rank := min(max(math.Round(z.inverseArea(a)), 1), z.keys)
		if a >= z.area(rank+0.5)-math.Pow(rank, -z.exponent) {
			return int(rank)
		}
	}
}

// area is the integral of t^-exponent from 1 to x.
func (z *Zipf) area(x float64) float64 {
	if e := 1 - z.exponent; e != 0 {
		return math.Expm1(e*math.Log(x)) / e
	}
	return math.Log(x)
}

func (z *Zipf) inverseArea(a float64) float64 {
	if e := 1 - z.exponent; e != 0 {
		return math.Exp(math.Log1p(max(a*e, -1)) / e)
	}
	return math.Exp(a)
}
