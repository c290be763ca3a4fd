package registry

import (
	"encoding/base64"
	"errors"
	"fmt"
	"math"
	"math/big"
	"strconv"

	"github.com/cockroachdb/apd/v3"

	"github.com/keysplit/keysplit/internal/job/aggregate"
)

const (
	maxDepth        = 128
	maxJSONBytes    = 16 << 20
	maxDecimalBytes = 160 // nearly 400 digits
	maxScale        = 400
)

var (
	errTooDeep   = fmt.Errorf("it is nested deeper than %d levels", maxDepth)
	errTooLong   = fmt.Errorf("it would be over %d MiB as JSON", maxJSONBytes>>20)
	errTruncated = errors.New("it ends too soon")
)

// appendComma separates the members of the array or object that dst ends in.
func appendComma(dst []byte) []byte {
	if last := dst[len(dst)-1]; last == '[' || last == '{' {
		return dst
	}
	return append(dst, ',')
}

// appendName starts a member of the object that dst ends in.
func appendName(dst []byte, name string) []byte {
	return append(aggregate.AppendString(appendComma(dst), name), ':')
}

// openList starts an array. If only some elements are wanted it is written as an
// object with their indexes for names, in which the same paths find them.
func openList(dst []byte, want *selection) (out []byte, end byte) {
	if want.all {
		return append(dst, '['), ']'
	}
	return append(dst, '{'), '}'
}

// openElement starts an element of what [openList] started, if it is wanted.
func openElement(dst []byte, want *selection, i int) ([]byte, *selection) {
	if want.all {
		return appendComma(dst), everything
	}
	if want = want.field(strconv.Itoa(i)); want != nil {
		dst = appendName(dst, want.name)
	}
	return dst, want
}

// appendFloat appends the shortest decimal that identifies x among floats of its size.
func appendFloat(dst []byte, x float64, bits int) []byte {
	if math.IsNaN(x) || math.IsInf(x, 0) {
		return strconv.AppendQuote(dst, strconv.FormatFloat(x, 'g', -1, 64))
	}
	if size := math.Abs(x); size != 0 && (size < 1e-6 || size >= 1e21) {
		return strconv.AppendFloat(dst, x, 'e', -1, bits)
	}
	return strconv.AppendFloat(dst, x, 'f', -1, bits)
}

func appendBase64(dst, data []byte) []byte {
	return append(base64.StdEncoding.AppendEncode(append(dst, '"'), data), '"')
}

// appendDecimal appends a big-endian two's complement integer, divided by ten to the power of scale.
func appendDecimal(dst, unscaled []byte, scale int) ([]byte, error) {
	if len(unscaled) > maxDecimalBytes || scale > maxScale || scale < -maxScale {
		return nil, fmt.Errorf("a decimal is over the limit of %d bytes and a scale of %d", maxDecimalBytes, maxScale)
	}
	negative := len(unscaled) > 0 && unscaled[0] >= 0x80
	if len(unscaled) <= 8 {
		var n int64
		if negative {
			n = -1
		}
		for _, b := range unscaled {
			n = n<<8 | int64(b)
		}
		for ; scale > 0 && n%10 == 0; scale-- { // It is quicker here than as a decimal.
			n /= 10
		}
		var d apd.Decimal
		if d.SetFinite(n, int32(-scale)); scale >= 0 {
			return d.Append(dst, 'f'), nil
		}
		return appendPlain(dst, &d), nil
	}
	n := new(big.Int).SetBytes(unscaled)
	if negative {
		n.Sub(n, new(big.Int).Lsh(big.NewInt(1), uint(8*len(unscaled))))
	}
	return appendPlain(dst, apd.NewWithBigInt(new(apd.BigInt).SetMathBigInt(n), int32(-scale))), nil
}

// appendPlain appends d with no exponent and no needless zeros, so that equal numbers have equal text.
func appendPlain(dst []byte, d *apd.Decimal) []byte {
	d.Reduce(d)
	return d.Append(dst, 'f')
}
