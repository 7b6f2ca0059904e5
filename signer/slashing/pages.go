package slashing

// bbolt has no checksum on its pages. A flipped bit in a count would hide records, and one in a page number could bring
// back an old copy of them, whose own checksums are right. So the file's structure is checked before bbolt walks it.
// bbolt's Tx.Check does not notice a wrong count, and a damaged file can crash the goroutine that it runs in.

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/fnv"
	"io"
	"os"
)

// The layout of bbolt's version 2, whose numbers are in the machine's byte order.
const (
	pageHeaderSize   = 16 // number (8), kind (2), count (2), further pages (4)
	elementSize      = 16
	bucketHeaderSize = 16 // root page (8), sequence (8)
	metaSize         = 56 // followed by its checksum

	branchPage, leafPage, freelistPage = 0x01, 0x02, 0x10
	bucketElement                      = 0x01
	countFollows                       = 0xffff // the count of a long freelist
)

func uint16At(data []byte, at int) uint64    { return uint64(binary.NativeEndian.Uint16(data[at:])) }
func uint32At(data []byte, at uint64) uint64 { return uint64(binary.NativeEndian.Uint32(data[at:])) }
func uint64At(data []byte, at uint64) uint64 { return binary.NativeEndian.Uint64(data[at:]) }

func damagedPage(number uint64) error { return fmt.Errorf("page %d is damaged", number) }

// pageChecker walks a file, in which no page may be used twice, or be both used and free.
type pageChecker struct {
	file               *os.File
	pageSize, fileSize uint64
	pages              uint64 // how many the database has ever used
	taken              map[uint64]bool
}

func checkPages(file *os.File, pageSize int) error {
	info, err := file.Stat()
	if err != nil {
		return err
	}
	c := pageChecker{file: file, pageSize: uint64(pageSize), fileSize: uint64(info.Size()), taken: map[uint64]bool{}}
	meta, err := c.latestMeta()
	if err != nil {
		return err
	}
	c.pages = uint64At(meta, 40)
	if _, err := c.checkTree(uint64At(meta, 16)); err != nil {
		return err
	}
	return c.checkFreelist(uint64At(meta, 32))
}

// latestMeta refuses a file in which either of the two meta pages fails its checksum. bbolt would silently use the
// other, which may be that of the transaction before, and so forget what was signed last. A power cut does not cause
// this, because the checksum and all that it covers lie in one sector.
func (c *pageChecker) latestMeta() (latest []byte, err error) {
	const transaction = 48
	for number := range uint64(2) {
		meta := make([]byte, metaSize+8)
		if _, err := c.file.ReadAt(meta, int64(number*c.pageSize+pageHeaderSize)); errors.Is(err, io.EOF) {
			return nil, errors.New("the file is cut short")
		} else if err != nil {
			return nil, err
		}
		hash := fnv.New64a()
		if hash.Write(meta[:metaSize]); hash.Sum64() != uint64At(meta, metaSize) {
			return nil, errors.New("a meta page is damaged")
		}
		if latest == nil || uint64At(meta, transaction) > uint64At(latest, transaction) {
			latest = meta
		}
	}
	return latest, nil
}

func (c *pageChecker) take(number uint64) bool {
	ok := number >= 2 && number < c.pages && !c.taken[number]
	c.taken[number] = true
	return ok
}

// read takes a page and the further ones that belong to it.
func (c *pageChecker) read(number uint64) ([]byte, error) {
	var page []byte
	for i, last := number, number; i <= last; i++ {
		if !c.take(i) {
			return nil, fmt.Errorf("page %d is used twice, or does not exist", i)
		} else if i >= c.fileSize/c.pageSize {
			return nil, errors.New("the file is cut short")
		}
		page = append(page, make([]byte, c.pageSize)...)
		if _, err := c.file.ReadAt(page[(i-number)*c.pageSize:], int64(i*c.pageSize)); err != nil {
			return nil, err
		}
		last = number + uint32At(page, 12)
	}
	if uint64At(page, 0) != number {
		return nil, damagedPage(number)
	}
	return page, nil
}

// checkTree checks a page and all below it, and returns its first key.
func (c *pageChecker) checkTree(number uint64) ([]byte, error) {
	page, err := c.read(number)
	if err != nil {
		return nil, err
	}
	first, _, err := c.checkElements(number, page)
	if err == nil && first == nil { // Nothing is ever deleted, and an empty bucket has no page of its own.
		err = damagedPage(number)
	}
	return first, err
}

// checkElements returns a page's first key, and where its content ends. bbolt writes the keys and values right after
// the table of elements and with no gaps, which confirms the count and every size but the last.
func (c *pageChecker) checkElements(number uint64, page []byte) (first []byte, end uint64, err error) {
	kind, count, size := uint16At(page, 8), uint16At(page, 10), uint64(len(page))
	if end = pageHeaderSize + count*elementSize; end > size || kind != branchPage && kind != leafPage {
		return nil, 0, damagedPage(number)
	}
	for i := range count {
		at := pageHeaderSize + i*elementSize
		flags, offset, keySize, valueSize := uint32At(page, at), uint32At(page, at+4), uint32At(page, at+8),
			uint32At(page, at+12)
		if kind == branchPage {
			flags, offset, keySize, valueSize = 0, flags, offset, 0
		}
		if at+offset != end || end+keySize+valueSize > size || flags > bucketElement {
			return nil, 0, damagedPage(number)
		}
		key, value := page[end:][:keySize], page[end+keySize:][:valueSize]
		if end += keySize + valueSize; i == 0 {
			first = key
		}
		if kind == branchPage {
			var below []byte
			if below, err = c.checkTree(uint64At(page, at+8)); err == nil && !bytes.Equal(below, key) {
				err = damagedPage(number)
			}
		} else if flags == bucketElement {
			err = c.checkBucket(number, value)
		}
		if err != nil {
			return nil, 0, err
		}
	}
	return first, end, nil
}

// checkBucket takes a value that names the bucket's root page or, for a small bucket, holds that page.
func (c *pageChecker) checkBucket(number uint64, value []byte) error {
	if len(value) == bucketHeaderSize {
		_, err := c.checkTree(uint64At(value, 0))
		return err
	}
	if len(value) < bucketHeaderSize+pageHeaderSize || uint64At(value, 0) != 0 {
		return damagedPage(number)
	}
	inline := value[bucketHeaderSize:]
	_, end, err := c.checkElements(number, inline)
	if err == nil && (end != uint64(len(inline)) || uint16At(inline, 8) != leafPage) {
		err = damagedPage(number)
	}
	return err
}

// checkFreelist keeps bbolt from writing over a page that is in use.
func (c *pageChecker) checkFreelist(number uint64) error {
	page, err := c.read(number)
	if err != nil {
		return err
	}
	count, free := uint16At(page, 10), page[pageHeaderSize:]
	if count == countFollows {
		count, free = uint64At(free, 0), free[8:]
	}
	if uint16At(page, 8) != freelistPage || count > uint64(len(free)/8) {
		return damagedPage(number)
	}
	for i := range count {
		if !c.take(uint64At(free, 8*i)) {
			return damagedPage(number)
		}
	}
	return nil
}
