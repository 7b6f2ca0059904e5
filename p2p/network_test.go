package p2p

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/alea-dv/dvnode/p2p/internal/host"
	"github.com/alea-dv/dvnode/p2p/internal/wire"
)

func random(size int) []byte {
	payload := make([]byte, size)
	_, _ = rand.Read(payload)
	return payload
}

func numbered(i, size int) []byte {
	return binary.BigEndian.AppendUint64(make([]byte, size), uint64(i))
}

func flush(t *testing.T, n *node) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), waitLimit)
	defer cancel()
	if err := n.Flush(ctx); err != nil {
		t.Fatal(err)
	}
}

// expect waits for the messages, and checks that each lane brought them once and in order.
func expect(t *testing.T, n *node, from int, want ...[]byte) {
	t.Helper()
	eventually(t, "the messages have arrived", func() bool { return len(n.from(from)) >= len(want) })
	byLane := func(payloads [][]byte) [][]byte {
		return slices.SortedStableFunc(slices.Values(payloads), func(a, b []byte) int {
			return min(1, (len(a)-1)/maxControlPayload) - min(1, (len(b)-1)/maxControlPayload)
		})
	}
	if got := n.from(from); !slices.EqualFunc(byLane(got), byLane(want), bytes.Equal) {
		t.Fatalf("the %d messages from operator %d are not the %d that were sent", len(got), from, len(want))
	}
}

func TestEveryoneHearsEveryone(t *testing.T) {
	for _, auth := range []Auth{HMAC, BLS} {
		t.Run(auth.String(), func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, 4)
			for i := range c.configs {
				c.configs[i].Auth = auth
			}
			nodes := c.startAll()
			payloads := [][]byte{
				{}, random(100), random(maxControlPayload), random(maxControlPayload + 1), random(2 << 20), random(1),
			}
			for i, n := range nodes {
				for j := range nodes {
					for _, payload := range payloads {
						if i != j {
							n.Send(j, payload, never)
						}
					}
				}
			}
			for i, n := range nodes {
				flush(t, n)
				for j := range nodes {
					if i != j {
						expect(t, nodes[j], i, payloads...)
					}
				}
			}
			c.waitForRoute(host.TCP)
			for reason, count := range nodes[0].peer(1).Refused {
				if count > 0 {
					t.Errorf("%d refusals for %s among honest operators", count, reason)
				}
			}
		})
	}
}

func TestLargestPayload(t *testing.T) {
	t.Parallel()
	nodes, payload := newCluster(t, 2).startAll(), random(maxPayload+1)
	nodes[0].Send(1, payload, never)
	nodes[0].Send(1, payload[1:], never)
	flush(t, nodes[0])
	expect(t, nodes[1], 0, payload[1:])
}

func TestExactlyOnceAcrossReconnects(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	nodes := c.startBehindProxies()
	var sent [][]byte
	send := func() {
		for i := range 200 {
			sent = append(sent, numbered(len(sent), i%100/99*maxControlPayload))
			nodes[0].Send(1, sent[len(sent)-1], never)
		}
	}
	for range 3 {
		c.cut(1, 0, true) // what arrives now is not acknowledged, and so is sent again
		send()
		for deadline := time.Now().Add(time.Second); len(nodes[1].from(0)) < len(sent) && time.Now().Before(deadline); {
			time.Sleep(5 * time.Millisecond)
		}
		for _, p := range c.proxies {
			p.severed.Add(1)
		}
		send() // these are lost on the way
		c.cut(1, 0, false)
		flush(t, nodes[0])
		expect(t, nodes[1], 0, sent...)
	}
}

func TestRestart(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 4)
	nodes := c.startAll()
	nodes[0].Send(1, []byte("before"), never)
	nodes[1].Send(0, []byte("first life"), never)
	flush(t, nodes[0])
	flush(t, nodes[1])

	nodes[1].kill()
	eventually(t, "the link is down", func() bool { return !nodes[0].Up(1) })
	nodes[0].Send(1, []byte("expired"), time.Now())
	nodes[0].Send(1, []byte("meanwhile"), never)

	c.start(1)
	c.introduce(1)
	nodes[1].Send(0, []byte("second life"), never) // numbered from 1 again
	expect(t, nodes[1], 0, []byte("meanwhile"))
	expect(t, nodes[0], 1, []byte("first life"), []byte("second life"))
}

func TestMessagesThatAFullQueueGivesUpAreCounted(t *testing.T) {
	t.Parallel()
	n := offline(t, 0, HMAC)
	for lane, size := range [lanes]int{maxControlPayload, 1 << 20} {
		payload := make([]byte, size-entryOverhead)
		for range n.links[1].queues[lane].limit/size + 3 {
			n.Send(1, payload, never)
		}
	}
	if full, other := n.Peers()[0].Dropped, n.Peers()[1].Dropped; full != 6 || other != 0 {
		t.Errorf("%d and %d messages were dropped, want 6 and 0", full, other)
	}
}

func TestDeathIsSeenWithoutATimeout(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	c.patient = true
	c.start(0).setAddresses(1, c.start(1).Addresses())
	eventually(t, "the link is up", func() bool { return c.nodes[0].Up(1) })
	c.nodes[1].kill()
	eventually(t, "the link is down", func() bool { return !c.nodes[0].Up(1) })
}

func TestFailedDialLeavesNoBackoff(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	c.configs[1].Listen = c.start(1).Addresses()
	c.configs[1].Listen[0].quic = false
	c.nodes[1].kill()
	n := c.unstarted(0)
	n.setAddresses(1, c.configs[1].Listen)
	if _, err := n.host.Dial(t.Context(), n.links[1].id); err == nil {
		t.Fatal("a closed port answered")
	}
	c.start(1)
	if _, err := n.host.Dial(t.Context(), n.links[1].id); err != nil {
		t.Error(err)
	}
}

func TestPeerThatStartsLateIsDialledAgain(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	nodes := c.startAll()
	c.configs[1].Listen = nodes[1].Addresses()
	_ = nodes[1].Close()
	eventually(t, "dials fail", func() bool {
		return strings.HasPrefix(nodes[0].peer(1).Problem, "nothing listens at 127.0.0.1:")
	})
	c.start(1) // it knows no address, so only the other's dial can bring it back
	eventually(t, "the link is up", func() bool { return nodes[0].Up(1) })
}

func TestCutLinkIsCarried(t *testing.T) {
	for name, cuts := range map[string][][2]int{"forward": {{0, 1}}, "back": {{1, 0}}, "both ways": {{0, 1}, {1, 0}}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, 4)
			nodes := c.startBehindProxies()
			nodes[3].kill()
			for _, cut := range cuts {
				c.cut(cut[0], cut[1], true)
			}
			payloads := [][]byte{random(10), random(3 << 20)}
			for _, payload := range payloads {
				nodes[0].Send(1, payload, never)
				nodes[1].Send(0, payload, never)
			}
			flush(t, nodes[0])
			flush(t, nodes[1])
			eventually(t, "the link is carried", func() bool { return nodes[0].peer(1).Route == "carried" })
			eventually(t, "the half-open connection is closed", func() bool {
				return nodes[0].peer(1).Problem != "" && nodes[0].links[1].connBeating(host.NoRoute) == nil
			})

			for _, cut := range cuts {
				c.cut(cut[0], cut[1], false)
			}
			eventually(t, "the link is direct", func() bool {
				return nodes[0].peer(1).Route == "tcp" && nodes[1].peer(0).Route == "tcp"
			})
			expect(t, nodes[1], 0, payloads...)
			expect(t, nodes[0], 1, payloads...)
			if len(nodes[2].from(0))+len(nodes[2].from(1)) > 0 {
				t.Error("the carrier received what it carried")
			}
		})
	}
}

func TestIdleHalfOpenLinkIsNoticed(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	nodes := c.startBehindProxies()
	c.cut(0, 1, true)
	eventually(t, "both see it", func() bool { return !nodes[0].Up(1) && !nodes[1].Up(0) })
	c.cut(0, 1, false)
	c.waitForRoute(host.TCP)
}

func TestBulkHoldsUpNothingElse(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3)
	small, release := make(chan int, 2), make(chan struct{})
	c.configs[1].Receive = func(from int, payload []byte) {
		if len(payload) > maxControlPayload {
			<-release
		} else {
			small <- from
		}
	}
	nodes := c.startAll()
	defer close(release)
	block := random(1 << 20)
	for range 100 {
		nodes[0].Send(1, block, never)
	}
	nodes[0].Send(1, []byte("vote"), never)
	nodes[2].Send(1, []byte("vote"), never)
	nodes[0].Send(2, block, never)
	eventually(t, "both votes are in", func() bool { return len(small) == 2 })
	expect(t, nodes[2], 0, block)
	if queued := nodes[0].queued(1); queued > 64 {
		t.Errorf("%d messages are queued; the queue is not bounded", queued)
	}
}

func TestLaneGoesByWhatAMessageIsAndNotByItsSize(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	held, urgent, release := make(chan struct{}), make(chan struct{}), make(chan struct{})
	var overtook atomic.Bool
	c.configs[1].Receive = func(_ int, payload []byte) {
		switch len(payload) {
		case maxControlPayload + 1:
			close(held)
			<-release
		case maxUrgentPayload:
			close(urgent)
		default:
			overtook.Store(true)
		}
	}
	nodes := c.startAll()
	defer close(release)
	eventually(t, "the link is up", func() bool { return nodes[0].Up(1) })
	nodes[0].SendBulk(1, random(maxControlPayload+1), never)
	<-held
	nodes[0].SendBulk(1, []byte("a small blob"), never)
	nodes[0].SendUrgent(1, random(maxUrgentPayload), never)
	select {
	case <-urgent:
	case <-time.After(waitLimit):
		t.Error("a large urgent message waits behind bulk")
	}
	if overtook.Load() {
		t.Error("a small bulk message went ahead of the urgent one")
	}
}

func TestPeerOfTheFirstReleaseGetsNoLargeControlFrame(t *testing.T) {
	n := offline(t, 0, HMAC)
	l := n.links[1]
	meet := func(large bool) {
		if err := l.meet(&wire.Hello{Cluster: n.config.Cluster[:], LargeControl: large}); err != nil {
			t.Fatal(err)
		}
	}
	meet(true)
	n.SendUrgent(1, make([]byte, maxBatchBytes), never)
	n.SendUrgent(1, make([]byte, maxBatchBytes+1), never)
	meet(false) // It has been downgraded with that message still queued.
	n.SendUrgent(1, make([]byte, maxBatchBytes+2), never)
	var sizes [lanes][]int
	for lane := range lanes {
		for _, e := range l.queues[lane].entries {
			sizes[lane] = append(sizes[lane], len(e.payload)-maxBatchBytes)
		}
	}
	if !slices.Equal(sizes[control], []int{0}) || !slices.Equal(sizes[bulk], []int{1, 2}) {
		t.Errorf("bytes past the old limit, by lane: %v", sizes)
	}
}

func TestLastMessagesAreAcknowledgedOnClose(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	arrived := make(chan struct{})
	c.configs[1].Receive = func(int, []byte) { close(arrived) }
	c.patient = true
	nodes := []*node{c.start(0), c.start(1)}
	c.introduce(0)
	nodes[0].Send(1, []byte("last"), never)
	<-arrived
	_ = nodes[1].Close()
	flush(t, nodes[0])

	nodes[0].Send(1, []byte("too late"), time.Now())
	if err := nodes[0].Flush(t.Context()); err == nil || !strings.Contains(err.Error(), "[1]") {
		t.Errorf("Flush of an expired message: %v", err)
	}
}

func TestHeartbeatsAndGossipGetRoundAMissingLink(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 4)
	c.configs[3].Version = "v2\x1b[2J"
	c.configs[3].now = func() time.Time { return time.Now().Add(time.Hour) }
	c.configs[3].Status = func() []byte { return []byte("syncing") }
	for i := range 4 { // a line, whose ends no single operator joins
		if c.start(i); i > 0 {
			c.nodes[i].setAddresses(i-1, c.nodes[i-1].Addresses())
		}
	}
	for _, i := range []int{0, 1, 2} {
		eventually(t, fmt.Sprint(i, " knows of 3"), func() bool {
			status := c.nodes[i].peer(3)
			return status.Version == "v2?[2J" && string(status.Status) == "syncing" &&
				status.ClockOffset.Round(time.Minute) == time.Hour
		})
	}
	eventually(t, "neighbours know their round trip", func() bool { return c.nodes[2].peer(3).RoundTrip > 0 })
	if c.nodes[0].Up(3) {
		t.Error("the ends are linked")
	}
	exit := random(MaxGossip)
	eventually(t, "gossip has crossed", func() bool {
		if err := c.nodes[3].Publish(exit); err != nil {
			t.Fatal(err)
		}
		time.Sleep(time.Second)
		return len(c.nodes[0].gossipFrom(3)) > 0
	})
	if !bytes.Equal(c.nodes[0].gossipFrom(3)[0], exit) || len(c.nodes[3].gossipFrom(3)) > 0 {
		t.Error("gossip was changed, or came back to its author")
	}
	if c.nodes[3].Publish(random(MaxGossip+1)) == nil {
		t.Error("gossip past the limit was accepted")
	}
}

func TestGossipSurvivesManyReconnects(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2)
	nodes := c.startBehindProxies()
	for range 6 {
		for _, conn := range nodes[0].host.Network().Conns() {
			for _, stream := range conn.GetStreams() {
				if strings.HasPrefix(string(stream.Protocol()), "/meshsub") &&
					stream.Stat().Direction.String() == "Outbound" {
					_ = stream.Reset()
				}
			}
		}
		time.Sleep(100 * time.Millisecond)
		before := len(nodes[1].gossipFrom(0))
		eventually(t, "gossip flows", func() bool {
			_ = nodes[0].Publish([]byte("again"))
			time.Sleep(100 * time.Millisecond)
			return len(nodes[1].gossipFrom(0)) > before
		})
	}
}
