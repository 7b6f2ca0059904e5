package approval

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/attestantio/go-eth2-client/spec/phase0"

	"github.com/alea-dv/dvnode/internal/safefile"
	"github.com/alea-dv/dvnode/internal/userfile"
	"github.com/alea-dv/dvnode/signer"
	"github.com/alea-dv/dvnode/signer/tbls"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
	"github.com/alea-dv/dvnode/validator/internal/datadir"
)

// subject is what a validator signs, in the form in which it is stored and sent. It is zero for a capellaExit.
type subject [40]byte

func exitSubject(epoch phase0.Epoch, index phase0.ValidatorIndex) (s subject) {
	binary.BigEndian.PutUint64(s[:], uint64(epoch))
	binary.BigEndian.PutUint64(s[8:], uint64(index))
	return s
}

func (s subject) exit() *phase0.VoluntaryExit {
	return &phase0.VoluntaryExit{
		Epoch:          phase0.Epoch(binary.BigEndian.Uint64(s[:])),
		ValidatorIndex: phase0.ValidatorIndex(binary.BigEndian.Uint64(s[8:])),
	}
}

func depositSubject(d cluster.Deposit) subject {
	return subject(binary.BigEndian.AppendUint64(d.Credentials(), uint64(d.Gwei)))
}

func (s subject) deposit() cluster.Deposit {
	return cluster.Deposit{
		Compounding:       s[0] == 2,
		WithdrawalAddress: cluster.Address(s[12:32]),
		Gwei:              userfile.Uint(binary.BigEndian.Uint64(s[32:])),
	}
}

// combined stands for the operator in the record of a whole signature.
const combined = 255

// record is one operator's partial signature for one validator, or the whole signature followed by zeros.
type record struct {
	validator, operator int
	subject             subject
	signature           *signer.Share
}

// wholeSignature is a validator's own signature.
type wholeSignature struct {
	subject   subject
	signature tbls.Signature
}

func (w wholeSignature) record(validator int) record {
	r := record{validator, combined, w.subject, new(signer.Share)}
	copy(r.signature[:], w.signature[:])
	return r
}

func (r record) whole() wholeSignature {
	return wholeSignature{r.subject, tbls.Signature(r.signature[:])}
}

func (w wholeSignature) exit() *phase0.SignedVoluntaryExit {
	return &phase0.SignedVoluntaryExit{Message: w.subject.exit(), Signature: phase0.BLSSignature(w.signature)}
}

// partialSet is the partial signatures on one subject.
type partialSet struct {
	subject    subject
	byOperator map[int]*signer.Share
}

// signatureStore holds the verified signatures of one purpose, and appends them to a file. A record that a crash has
// torn, or the disk has changed, is left out, and then fetched or signed again like any that is missing.
type signatureStore struct {
	member  *datadir.Member
	purpose Purpose
	path    string

	partial map[int]partialSet     // by validator, for the latest subject only
	whole   map[int]wholeSignature // by validator
	saved   int                    // records in the file, of use or not
	unsaved []byte
}

func openSignatures(m *datadir.Member, purpose Purpose, dir string) (*signatureStore, error) {
	s := &signatureStore{member: m, purpose: purpose, partial: map[int]partialSet{}, whole: map[int]wholeSignature{}}
	s.path = filepath.Join(dir, s.name())
	content, err := os.ReadFile(s.path)
	if errors.Is(err, fs.ErrNotExist) {
		return s, nil
	} else if err != nil {
		return nil, err
	}
	content, ok := bytes.CutPrefix(content, s.header())
	if !ok {
		return nil, fmt.Errorf("%s is damaged or from a newer dvnode; move it away, and the node fetches it again",
			s.path)
	}
	size := s.recordSize()
	for data := range slices.Chunk(content, size+crc32.Size) {
		if len(data) == size+crc32.Size && crc32.ChecksumIEEE(data[:size]) == binary.BigEndian.Uint32(data[size:]) {
			if r, ok := s.decode(data[:size]); ok {
				s.put(r)
			}
		}
		s.saved++
	}
	return s, nil
}

func (s *signatureStore) name() string {
	return [purposes]string{"exit-shares", "exits", "presigned-exits", "deposits"}[s.purpose]
}

func (s *signatureStore) header() []byte { return []byte("dvnode-" + s.name() + " 1\n") }

// subjectSize is zero for the first release's records, which have no subject and no whole signatures.
func (s *signatureStore) subjectSize() int {
	if s.purpose == capellaExit {
		return 0
	}
	return len(subject{})
}

// recordSize counts a validator's position, an operator, a subject and a signature.
func (s *signatureStore) recordSize() int { return 4 + 1 + s.subjectSize() + signer.ShareSize }

func (s *signatureStore) encode(to []byte, r record) []byte {
	to = append(binary.BigEndian.AppendUint32(to, uint32(r.validator)), byte(r.operator))
	return append(append(to, r.subject[:s.subjectSize()]...), r.signature[:]...)
}

func (s *signatureStore) decode(data []byte) (r record, ok bool) {
	if len(data) != s.recordSize() || binary.BigEndian.Uint32(data) >= uint32(len(s.member.Cluster.Validators)) {
		return r, false
	}
	r.validator, r.operator = int(binary.BigEndian.Uint32(data)), int(data[4])
	r.signature = new(signer.Share(data[5+copy(r.subject[:s.subjectSize()], data[5:]):]))
	return r, r.operator < len(s.member.Cluster.Operators) || r.operator == combined && s.purpose != capellaExit
}

// partials returns the partial signatures on a subject, by operator.
func (s *signatureStore) partials(validator int, of subject) map[int]*signer.Share {
	if set := s.partial[validator]; set.subject == of {
		return set.byOperator
	}
	return nil
}

func (s *signatureStore) put(r record) {
	if r.operator == combined {
		s.whole[r.validator] = r.whole()
		delete(s.partial, r.validator)
		return
	}
	if s.partials(r.validator, r.subject) == nil {
		s.partial[r.validator] = partialSet{r.subject, map[int]*signer.Share{}}
	}
	s.partial[r.validator].byOperator[r.operator] = r.signature
}

func (s *signatureStore) add(r record) {
	if r.operator == combined && s.purpose == capellaExit { // The first release still needs the partial ones.
		s.whole[r.validator] = r.whole()
		return
	}
	s.put(r)
	s.unsaved = s.encodeChecked(s.unsaved, r)
}

func (s *signatureStore) encodeChecked(to []byte, r record) []byte {
	data := s.encode(to, r)
	return binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data[len(to):]))
}

// save writes what has been added. After a failure, the next call tries all of it again.
func (s *signatureStore) save() error {
	if len(s.unsaved) == 0 {
		return nil
	}
	write := s.appendUnsaved
	// Signatures on subjects that have been replaced would otherwise pile up.
	if most := len(s.whole) + len(s.partial)*s.member.Cluster.Threshold(); s.saved > 4*most+batchSize {
		write = s.rewrite
	}
	if err := write(); err != nil {
		return fmt.Errorf("cannot keep the signatures of a %s: %w", s.purpose, err)
	}
	s.unsaved = nil
	return nil
}

func (s *signatureStore) rewrite() error {
	var all []record
	for validator, whole := range s.whole {
		if s.purpose != capellaExit {
			all = append(all, whole.record(validator))
		}
	}
	for validator, set := range s.partial {
		for operator, signature := range set.byOperator {
			all = append(all, record{validator, operator, set.subject, signature})
		}
	}
	content := s.header()
	for _, r := range all {
		content = s.encodeChecked(content, r)
	}
	if err := makeFolder(filepath.Dir(s.path), s.member.Path); err != nil {
		return err
	}
	if err := safefile.Replace(s.path, content, 0o600); err != nil {
		return err
	}
	s.saved = len(all)
	return nil
}

func (s *signatureStore) appendUnsaved() error {
	file, err := os.OpenFile(s.path, os.O_WRONLY, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return s.rewrite()
	} else if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	size := s.recordSize() + crc32.Size
	torn := (info.Size() - int64(len(s.header()))) % int64(size)
	_, err = file.WriteAt(s.unsaved, info.Size()-torn)
	s.saved += len(s.unsaved) / size
	return cmp.Or(err, file.Sync())
}

// PresignedExits returns the pre-signed exits that this node holds, by validator. A reshare keeps the validators' keys
// and positions, so those from before one are among them.
func (l *Ledger) PresignedExits() (map[int]*phase0.SignedVoluntaryExit, error) {
	root := filepath.Dir(folder(l.member))
	clusters, err := os.ReadDir(root)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	exits := map[int]*phase0.SignedVoluntaryExit{}
	for _, dir := range clusters {
		if !dir.IsDir() {
			continue
		}
		store, err := openSignatures(l.member, Presign, filepath.Join(root, dir.Name()))
		if err != nil {
			return nil, err
		}
		for validator, whole := range store.whole {
			if exit := whole.exit(); exits[validator] == nil || exit.Message.Epoch > exits[validator].Message.Epoch {
				exits[validator] = exit
			}
		}
	}
	return exits, nil
}
