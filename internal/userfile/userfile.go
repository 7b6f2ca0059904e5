// Package userfile reads text files as people save them: in UTF-8, UTF-16 or
// UTF-32, with or without a byte-order mark, and with any line endings.
package userfile

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

const byteOrderMark = "\uFEFF"

// Read returns the file's text as UTF-8 with LF line endings, and refuses a
// file of more than limit bytes. Its errors name the file, and match
// fs.ErrNotExist if there is none.
func Read(path string, limit int64) ([]byte, error) {
	file, err := Open(path, limit)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := file.readAll()
	if err == nil {
		text, err = Decode(text)
	}
	if err != nil {
		return nil, cannotRead(path, err)
	}
	return text, nil
}

// File is an open file that fails once it has given more than its limit, as a pipe might.
type File struct {
	file              *os.File
	size, read, limit int64
}

// Open is Read for a file that is not needed whole. Pass it to [Text].
func Open(path string, limit int64) (*File, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, cannotRead(path, err)
	}
	info, err := file.Stat()
	switch {
	case err != nil:
	case info.IsDir():
		err = errors.New("it is a folder; name a file")
	case info.Size() > limit:
		err = tooLarge(limit)
	default:
		return &File{file: file, size: info.Size(), limit: limit}, nil
	}
	_ = file.Close()
	return nil, cannotRead(path, err)
}

// Read implements io.Reader.
func (f *File) Read(into []byte) (int, error) {
	n, err := f.file.Read(into)
	if f.read += int64(n); f.read > f.limit {
		return 0, tooLarge(f.limit)
	}
	return n, err
}

// Close implements io.Closer.
func (f *File) Close() error { return f.file.Close() }

func (f *File) readAll() ([]byte, error) {
	if f.size == 0 {
		return io.ReadAll(f) // A pipe has no size, and a buffer would double as it grew.
	}
	raw := bytes.NewBuffer(make([]byte, 0, f.size+bytes.MinRead))
	_, err := raw.ReadFrom(f)
	return raw.Bytes(), err
}

func cannotRead(path string, err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	return fmt.Errorf("cannot read %s: %w", path, err)
}

func tooLarge(limit int64) error {
	return fmt.Errorf("it is larger than the limit of %s; check that it is the right file", size(limit))
}

func size(n int64) string {
	switch {
	case n >= 1<<20 && n%(1<<20) == 0:
		return fmt.Sprintf("%d MiB", n>>20)
	case n >= 1<<10 && n%(1<<10) == 0:
		return fmt.Sprintf("%d KiB", n>>10)
	}
	return fmt.Sprintf("%d bytes", n)
}

// Decode returns raw as UTF-8 with LF line endings and no byte-order mark. It
// refuses legacy code pages, which cannot be told apart. The result may share
// memory with raw. Errors never quote the text, which may be secret.
func Decode(raw []byte) ([]byte, error) {
	text := raw
	if wide := wideEncoding(raw); wide != nil {
		var err error
		text, err = wide.NewDecoder().Bytes(raw)
		if err != nil || bytes.ContainsRune(text, utf8.RuneError) {
			return nil, errors.New("it is damaged, or is not text; save it as UTF-8")
		}
	}
	text = bytes.TrimLeft(text, byteOrderMark)
	if bytes.IndexByte(text, '\r') >= 0 {
		text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
		for i, b := range text { // In place, since the text is a copy by now.
			if b == '\r' {
				text[i] = '\n'
			}
		}
	}
	number := 0
	for line := range bytes.Lines(text) {
		number++
		if !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			return nil, fmt.Errorf("line %d is not Unicode text; save the file as UTF-8", number)
		}
	}
	return text, nil
}

// Text reads raw as UTF-8 with no byte-order mark. Unlike [Decode], it leaves line endings and
// bytes that are not text to its caller.
func Text(raw io.Reader) *bufio.Reader {
	text := bufio.NewReader(raw)
	start, _ := text.Peek(4) // An error comes again with the first read.
	if wide := wideEncoding(start); wide != nil {
		text = bufio.NewReader(wide.NewDecoder().Reader(text))
	}
	for {
		if mark, _ := text.Peek(len(byteOrderMark)); string(mark) != byteOrderMark {
			return text
		}
		_, _ = text.Discard(len(byteOrderMark))
	}
}

// wideEncoding recognises UTF-16 and UTF-32 by the byte-order mark or, without
// one, by the zero byte beside a first character that is ASCII.
func wideEncoding(raw []byte) encoding.Encoding {
	starts := func(prefix string) bool { return bytes.HasPrefix(raw, []byte(prefix)) }
	switch {
	case starts("\xff\xfe\x00\x00"):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case starts("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case starts("\xff\xfe"), len(raw) >= 2 && raw[0] != 0 && raw[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case starts("\xfe\xff"), len(raw) >= 2 && raw[0] == 0 && raw[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return nil
}
