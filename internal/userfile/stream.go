package userfile

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
)

// maxValueSize bounds what a Stream holds at a time.
const maxValueSize = 1 << 20

// Stream reads JSON piece by piece, in memory that does not grow with the text.
type Stream struct {
	decoder *json.Decoder
	source  source
}

// source feeds a decoder, which would buffer a value, or the space before it, of any length.
type source struct {
	text           io.Reader
	unused, breaks int
}

func (s *source) Read(into []byte) (int, error) {
	if s.unused > maxValueSize {
		return 0, fmt.Errorf("it has a value or a gap that is longer than the limit of %s", size(maxValueSize))
	}
	n, err := s.text.Read(into)
	s.unused += n
	s.breaks += bytes.Count(into[:n], []byte("\n"))
	return n, err
}

// NewStream reads from what [Text] returns.
func NewStream(text io.Reader) *Stream {
	s := &Stream{source: source{text: text}}
	s.decoder = json.NewDecoder(&s.source)
	return s
}

// Object reads an object, or null. It calls field for each name, which must read the value.
func (s *Stream) Object(what string, field func(name string) error) error {
	_, err := s.container(what, '{', "an object", func() error {
		token, err := s.token()
		if err != nil {
			return err
		}
		name, _ := token.(string) // The decoder takes nothing else in this place.
		return field(name)
	})
	return err
}

// List reads a list, or null, and says which. It calls item for each one, which must read it.
func (s *Stream) List(what string, item func() error) (isList bool, err error) {
	return s.container(what, '[', "a list", item)
}

func (s *Stream) container(what string, opening json.Delim, kind string, each func() error) (bool, error) {
	if token, err := s.token(); err != nil || token == nil {
		return false, err
	} else if token != opening {
		return false, fmt.Errorf("%s is not %s, so it is another kind of file", what, kind)
	}
	for s.decoder.More() {
		if err := each(); err != nil {
			return true, err
		}
	}
	// More hides errors, and the source repeats one until the next value begins.
	token, err := s.decoder.Token()
	if err == nil && token != json.Delim('}') && token != json.Delim(']') {
		err = errors.New("reading it failed half-way")
	}
	return true, s.explain(err)
}

// Next reads one value whole.
func Next[T any](s *Stream, into *T) error {
	s.source.unused = 0
	return s.explain(s.decoder.Decode(into))
}

// Skip passes over one value.
func (s *Stream) Skip() error { return Next(s, new(json.RawMessage)) }

// End refuses anything more, such as a second file that was appended.
func (s *Stream) End() error {
	s.source.unused = 0
	_, err := s.decoder.Token()
	if errors.Is(err, io.EOF) {
		return nil
	} else if err != nil {
		return s.explain(err)
	}
	line, _ := s.position()
	return fmt.Errorf("line %d is not valid JSON (more follows its end)", line)
}

func (s *Stream) token() (json.Token, error) {
	s.source.unused = 0
	token, err := s.decoder.Token()
	return token, s.explain(err)
}

// position returns the line that the decoder has reached, and the text that it holds beyond that.
func (s *Stream) position() (line int, ahead []byte) {
	ahead, _ = io.ReadAll(s.decoder.Buffered())
	return 1 + s.source.breaks - bytes.Count(ahead, []byte("\n")), ahead
}

func (s *Stream) explain(err error) error {
	if err == nil {
		return nil
	}
	line, ahead := s.position()
	if errors.Is(err, io.EOF) && s.decoder.InputOffset() == 0 {
		return errors.New("it is empty")
	} else if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("line %d is not valid JSON (it ends too soon)", 1+s.source.breaks)
	}
	// A decoder's offsets say little. If the fault lies within the value ahead, this finds it again.
	if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
		syntax.Offset = 0
		again, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(ahead, new(json.RawMessage)))
		if ok && again.Error() == syntax.Error() {
			err = again
		}
	}
	return explain(err, ahead, line)
}
