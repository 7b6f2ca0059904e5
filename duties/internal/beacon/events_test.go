package beacon

import (
	"bufio"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/attestantio/go-eth2-client/spec/phase0"
)

func TestEventStreamIsReopenedWithTopicsThatTheNodeKnows(t *testing.T) {
	t.Parallel()
	for name, refuse := range map[string]func(http.ResponseWriter){
		"with an error": func(w http.ResponseWriter) { w.WriteHeader(http.StatusBadRequest) },
		"by closing":    func(w http.ResponseWriter) { fmt.Fprint(w, ": ready\n\n") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			root := phase0.Root{7}
			var mu sync.Mutex
			upgraded := false
			p := running(t, front(t, endpoint(t), func(w http.ResponseWriter, r *http.Request) bool {
				mu.Lock()
				defer mu.Unlock()
				switch payloads := slices.Contains(r.URL.Query()["topics"], "execution_payload_available"); {
				case r.URL.Path != "/eth/v1/events":
					return false
				case payloads && upgraded:
					fmt.Fprint(w, "event:execution_payload_available\ndata:{\"slot\":\"1\"}\n\n")
				case payloads:
					refuse(w)
				default:
					fmt.Fprintf(w, "event: head\ndata: {\"slot\":\"1\",\"block\":\"%s\"}\n\n", root)
					upgraded = true
				}
				return true
			}))
			until(t, p, func() bool { return p.Head() == Head{1, root} && p.PayloadSeen(1) })
		})
	}
}

func TestOnlyAVerifiedAndTimelyHeadCounts(t *testing.T) {
	p, root := newPool(t, endpoint(t).URL), phase0.Root{7}
	p.Probe(t.Context())
	stream := fmt.Sprintf(": hello\r\n\r\nevent: head_v2\r\ndata: {\"data\":\r\ndata: "+
		"{\"slot\":\"1\",\"block\":\"%s\"}}\r\n\r\n", root) +
		"event: head\ndata: {\"slot\":\"2\",\"execution_optimistic\":true}\n\n" +
		"event: head\ndata: {\"slot\":\"3\"}\n\n"
	for topic, data := range events(strings.NewReader(stream)) {
		p.handleEvent(p.nodes[0], topic, []byte(data))
	}
	if head := p.Head(); head != (Head{1, root}) {
		t.Errorf("the head is %v", head)
	}
}

func FuzzEvents(f *testing.F) {
	f.Add("event: head\ndata: {}\n\n:\r\n\r\ndata\n")
	f.Fuzz(func(t *testing.T, stream string) {
		for topic, data := range events(strings.NewReader(stream)) {
			if data == "" || len(data) >= bufio.MaxScanTokenSize || strings.Contains(topic+data, "\n") {
				t.Errorf("%q: %q", topic, data)
			}
		}
	})
}
