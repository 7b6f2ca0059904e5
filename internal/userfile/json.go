package userfile

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"strconv"
	"strings"
)

// embeddedType is what encoding/json puts in a field's path, though the file has no such field.
var embeddedType = regexp.MustCompile(`\b[A-Z]\w*\.`)

// maxValues is more than the largest cluster's plan has. Two bytes of text can become a hundred times
// as many in memory, so a file's size alone is no limit.
const maxValues = 5_000_000

// Unmarshal is json.Unmarshal with errors that speak of the text, not of Go types.
func Unmarshal[T any](text []byte, into *T) error {
	if len(bytes.TrimSpace(text)) == 0 {
		return errors.New("it is empty")
	}
	// Large files are large for their keys, of 96 digits each.
	if limit := min(maxValues, 1_000_000+len(text)/48); bytes.Count(text, []byte(",")) > limit {
		return fmt.Errorf("it has more than %d values, which is the limit for a file of its size", limit)
	}
	return explain(json.Unmarshal(text, into), text, 1)
}

// explain rewords an error in decoding text that begins in the given line.
func explain(err error, text []byte, line int) error {
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		line += bytes.Count(text[:min(int(syntax.Offset), len(text))], []byte("\n"))
		return fmt.Errorf("line %d is not valid JSON (%w)", line, err)
	}
	if mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		mismatch.Field = embeddedType.ReplaceAllString(mismatch.Field, "")
		switch {
		case mismatch.Field == "":
			return fmt.Errorf("it holds a JSON %s, so it is another kind of file", mismatch.Value)
		case mismatch.Type == reflect.TypeFor[Hex]():
			return fmt.Errorf("the field %q must be pairs of hexadecimal digits, in quotes", mismatch.Field)
		case mismatch.Type == reflect.TypeFor[Uint]():
			return fmt.Errorf("the field %q must be a whole number from 0 to 2^64-1, and is %s",
				mismatch.Field, mismatch.Value)
		}
		return fmt.Errorf("the field %q cannot be a JSON %s", mismatch.Field, mismatch.Value)
	}
	return err
}

// Hex is bytes written as hexadecimal digits: in either case, with or without
// 0x, and with any spaces around them. It is written in lower case with 0x.
type Hex []byte

// MarshalText implements encoding.TextMarshaler.
func (h Hex) MarshalText() ([]byte, error) {
	return hex.AppendEncode([]byte("0x"), h), nil
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (h *Hex) UnmarshalText(text []byte) error {
	digits := bytes.TrimSpace(text)
	if len(digits) >= 2 && digits[0] == '0' && (digits[1] == 'x' || digits[1] == 'X') {
		digits = digits[2:]
	}
	decoded := make([]byte, len(digits)/2)
	if _, err := hex.Decode(decoded, digits); err != nil {
		// The text is not quoted: it may be a secret.
		return errors.New("a value that must be pairs of hexadecimal digits is not")
	}
	*h = decoded
	return nil
}

// UnmarshalJSON fails with the one kind of error to which encoding/json adds the field's name.
func (h *Hex) UnmarshalJSON(raw []byte) error {
	var text string
	if json.Unmarshal(raw, &text) != nil || h.UnmarshalText([]byte(text)) != nil {
		return &json.UnmarshalTypeError{Value: "value", Type: reflect.TypeFor[Hex]()}
	}
	return nil
}

// FixedHex decodes text as Hex does, into exactly len(into) bytes.
func FixedHex(into, text []byte) error {
	var decoded Hex
	if err := decoded.UnmarshalText(text); err != nil {
		return err
	}
	if len(decoded) != len(into) {
		return fmt.Errorf("a value has %d hexadecimal digits where %d are needed", 2*len(decoded), 2*len(into))
	}
	copy(into, decoded)
	return nil
}

// Uint is a JSON whole number, quoted or not. It is written without quotes.
type Uint uint64

// UnmarshalJSON implements json.Unmarshaler. It refuses null, which would
// otherwise read as zero; use a pointer for a number that may be absent.
func (u *Uint) UnmarshalJSON(raw []byte) error {
	digits := strings.TrimSpace(strings.Trim(string(raw), `"`))
	digits = strings.TrimSuffix(digits, ".0") // As tools that know only floats write it; "1.000" is ambiguous.
	n, err := strconv.ParseUint(digits, 10, 64)
	if err != nil {
		return &json.UnmarshalTypeError{Value: fmt.Sprintf("%.40q", digits), Type: reflect.TypeFor[Uint]()}
	}
	*u = Uint(n)
	return nil
}
