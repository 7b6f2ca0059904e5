package libp2phost

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	mocknet "github.com/libp2p/go-libp2p/p2p/net/mock"

	"github.com/alea-dv/dvnode/oneshot"
	"github.com/alea-dv/dvnode/signer/dkg"
	"github.com/alea-dv/dvnode/signer/tbls"
)

// onHosts runs a test on virtual time, with four operators and then a stranger.
func onHosts(t *testing.T, test func(context.Context, *testing.T, mocknet.Mocknet, []Cluster)) {
	synctest.Test(t, func(t *testing.T) {
		net, err := mocknet.FullMeshLinked(5)
		if err != nil {
			t.Fatal(err)
		}
		var clusters []Cluster
		for _, h := range net.Hosts() {
			clusters = append(clusters, Cluster{Name: "test", Peers: net.Peers()[:4], Host: h})
		}
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Minute)
		test(ctx, t, net, clusters)
		cancel()
		_ = net.Close()
		time.Sleep(time.Hour) // libp2p's goroutines take their time.
	})
}

func mustLink(t *testing.T, c Cluster, purpose string) *links {
	l, err := c.newLinks(purpose)
	if err != nil {
		t.Fatal(err)
	}
	return l
}

type inbox struct {
	mu  sync.Mutex
	got []string
}

func (in *inbox) receive(from int, name oneshot.Name, message []byte) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.got = append(in.got, fmt.Sprint(from, name, len(message)))
}

func (in *inbox) want(t *testing.T, want ...string) {
	t.Helper()
	time.Sleep(3 * stallTime)
	in.mu.Lock()
	defer in.mu.Unlock()
	if slices.Sort(in.got); !slices.Equal(in.got, want) {
		t.Errorf("got %q, want %q", in.got, want)
	}
	in.got = nil
}

func TestMessagesOutlastALatePeerABrokenConnectionAndASilentStream(t *testing.T) {
	onHosts(t, func(ctx context.Context, t *testing.T, net mocknet.Mocknet, clusters []Cluster) {
		a, b, in := mustLink(t, clusters[0], "test"), mustLink(t, clusters[1], "test"), new(inbox)
		a.start(ctx, new(inbox).receive)
		a.Send(1, oneshot.Name{Slot: 1, Kind: 2}, []byte("late"), time.Time{})
		a.Send(1, oneshot.Name{Slot: 2}, make([]byte, oneshot.MaxMessage), time.Time{})
		a.Send(1, oneshot.Name{Slot: 3}, []byte("expired"), time.Now().Add(time.Second))
		time.Sleep(time.Minute)

		// This reads everything and acknowledges nothing, as a connection does whose far end is gone.
		b.host.SetStreamHandler(b.protocol, func(s network.Stream) { _, _ = io.Copy(io.Discard, s) })
		if time.Sleep(stallTime / 2); a.Up(1) {
			t.Error("a peer that does not answer is up")
		}
		b.start(ctx, in.receive)
		in.want(t, "0 {1 2} 4", fmt.Sprint("0 {2 0} ", oneshot.MaxMessage))

		_ = net.UnlinkPeers(a.host.ID(), b.host.ID())
		_ = net.DisconnectPeers(a.host.ID(), b.host.ID())
		a.Send(1, oneshot.Name{Slot: 4}, []byte("cut"), time.Time{})
		if in.want(t); a.Up(1) {
			t.Error("a peer that is cut off is up")
		}
		_, _ = net.LinkPeers(a.host.ID(), b.host.ID())
		if in.want(t, "0 {4 0} 3"); !a.Up(1) {
			t.Error("the peer is not up again")
		}
	})
}

func TestStrangersAndOversizedFramesAreNotHeard(t *testing.T) {
	onHosts(t, func(ctx context.Context, t *testing.T, _ mocknet.Mocknet, clusters []Cluster) {
		l, in := mustLink(t, clusters[0], "test"), new(inbox)
		l.start(ctx, in.receive)
		for sender, size := range map[int]int{4: 1, 1: oneshot.MaxMessage + 1, 2: 1} {
			stream, err := clusters[sender].Host.NewStream(ctx, l.host.ID(), l.protocol)
			if err != nil {
				t.Fatal(err)
			}
			f := frame{message: make([]byte, size)}
			go func() { _, _ = stream.Write(append(f.header(), f.message...)) }()
			go func() { _, _ = io.Copy(io.Discard, stream) }()
		}
		in.want(t, "2 {0 0} 1")
	})
}

func TestFullQueueDropsItsOldestAndKeepsCountOfReceipts(t *testing.T) {
	s, large := newSender(nil), make([]byte, oneshot.MaxMessage)
	for slot := range uint64(7) {
		s.push(frame{name: oneshot.Name{Slot: slot}, message: large})
		s.next()
	}
	for range 3 {
		s.acknowledge()
	}
	s.rewind()
	if f, _ := s.next(); f.name.Slot != 3 || s.bytes != 4*(len(large)+frameOverhead) {
		t.Errorf("it goes on with slot %d, and holds %d bytes", f.name.Slot, s.bytes)
	}
}

func TestClusterIsChecked(t *testing.T) {
	onHosts(t, func(ctx context.Context, t *testing.T, _ mocknet.Mocknet, clusters []Cluster) {
		c := clusters[0]
		mustLink(t, clusters[1], "key").start(ctx, new(inbox).receive)
		for want, bad := range map[string]Cluster{
			"needs a Host": {Peers: c.Peers}, "not among": clusters[4], "already": clusters[1],
			"same host": {Host: c.Host, Peers: slices.Concat(c.Peers, c.Peers[:1])},
			"not 3":     {Host: c.Host, Peers: c.Peers[:3]},
		} {
			if _, err := bad.MakeKey(ctx); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("want %q, got %v", want, err)
			}
		}
	})
}

func makeKeys(ctx context.Context, clusters []Cluster) ([]*tbls.ConsensusKey, []error) {
	keys, errs := make([]*tbls.ConsensusKey, len(clusters)), make([]error, len(clusters))
	var all sync.WaitGroup
	for i, c := range clusters {
		all.Go(func() {
			time.Sleep(time.Duration(i) * 20 * time.Second)
			keys[i], errs[i] = c.MakeKey(ctx)
		})
	}
	all.Wait()
	return keys, errs
}

func TestKeyNeedsEveryPeerAndCanBeMadeAtASecondTry(t *testing.T) {
	onHosts(t, func(ctx context.Context, t *testing.T, _ mocknet.Mocknet, clusters []Cluster) {
		short, cancel := context.WithTimeout(ctx, time.Minute)
		defer cancel()
		if _, errs := makeKeys(short, clusters[:3]); errs[0] == nil || !strings.Contains(errs[0].Error(), "peer 3") {
			t.Errorf("without peer 3: %v", errs[0])
		}
		keys, errs := makeKeys(ctx, clusters[:4])
		message, shares := []byte("message"), map[int][]byte{}
		for i, key := range keys {
			if errs[i] != nil {
				t.Fatal(errs[i])
			}
			shares[i] = key.Share(message)
			signature, bad := key.Combine(message, shares)
			if keys[0].Verify(message, signature) != (i >= 2) || len(bad) > 0 {
				t.Errorf("%d shares gave %x, with the bad ones %v", i+1, signature, bad)
			}
		}
	})
}

func TestTwoFacedPeerEndsTheKeyCeremony(t *testing.T) {
	onHosts(t, func(ctx context.Context, t *testing.T, _ mocknet.Mocknet, clusters []Cluster) {
		liar := &rounds{
			links: mustLink(t, clusters[3], "key"), heard: map[uint64][][]byte{}, changed: make(chan struct{}, 1),
		}
		liar.links.start(ctx, liar.receive)
		liar.links.Send(0, oneshot.Name{}, []byte("\x00something else"), time.Time{})
		go func() {
			_, _, _ = dkg.Party{Self: 3, Operators: 4, Threshold: 3, Network: liar}.GenerateConsensusKey(ctx)
		}()
		_, errs := makeKeys(ctx, clusters[:3])
		for _, err := range errs {
			if err == nil || !strings.Contains(err.Error(), "heard other things") {
				t.Errorf("got %v", err)
			}
		}
	})
}

func FuzzReadFrame(f *testing.F) {
	f.Add(append(frame{name: oneshot.Name{Slot: 1, Kind: 2}, message: []byte("abc")}.header(), "abc"...))
	f.Fuzz(func(t *testing.T, data []byte) {
		name, message, err := readFrame(bytes.NewReader(data))
		if err == nil && !bytes.HasPrefix(data, append(frame{name: name, message: message}.header(), message...)) {
			t.Errorf("read %v and %x", name, message)
		}
	})
}
