package oneshot

import (
	"crypto/sha256"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/datadriven"

	"github.com/alea-dv/dvnode/internal/bft/quorum"
	"github.com/alea-dv/dvnode/internal/bft/wire"
	"github.com/alea-dv/dvnode/internal/testing/sim"
)

// TestScenarios plays the files in testdata/scenarios on a network where every message takes δ. The operators
// lead in the order of their numbers, and the short delay starts at 2δ. Use -rewrite to update them.
//
//	run inputs=(a,a,b,-) [paper] [usually-agree] [down=(0)] [silent=(0)] [slow=(0)] [deaf=(3)] [restart=(3)]
//
// prints the conversation. An input of - abstains. A silent operator's link is up; a deaf one gets
// nothing from operator 0; one that restarts is down at first and then comes back as a learner.
//
//	delays inputs=same|distinct [paper] [usually-agree] [down|silent|slow=first|first-f|last-f]
//
// prints when the last healthy operator decides, and the most cryptography that one has done.
func TestScenarios(t *testing.T) {
	datadriven.Walk(t, "testdata/scenarios", func(t *testing.T, path string) {
		datadriven.RunTest(t, path, func(t *testing.T, d *datadriven.TestData) string {
			inputs, _ := d.Arg("inputs")
			if d.Cmd == "run" {
				return play(t, d, inputs.Vals).conversation()
			}
			var table strings.Builder
			for _, n := range []int{4, 5, 6, 7, 10, 13} {
				values := slices.Repeat([]string{"a"}, n)
				for i := 0; i < n && inputs.Vals[0] == "distinct"; i++ {
					values[i] = string(rune('a' + i))
				}
				table.WriteString(play(t, d, values).summary())
			}
			return table.String()
		})
	})
}

type scenario struct {
	*run
	names  *strings.Replacer
	speech []utterance
}

type utterance struct {
	at       time.Duration
	text     string
	from, to quorum.Set
}

func operators(t *testing.T, d *datadriven.TestData, key string, g quorum.Group) (set quorum.Set) {
	arg, _ := d.Arg(key)
	firstF := quorum.Set(1<<g.Faults() - 1)
	for _, value := range arg.Vals {
		if named, ok := map[string]quorum.Set{"first": 1, "first-f": firstF,
			"last-f": firstF << g.Responsive()}[value]; ok {
			return named
		}
		id, err := strconv.Atoi(value)
		if err != nil {
			t.Fatal(err)
		}
		set.Add(id)
	}
	return set
}

func play(t *testing.T, d *datadriven.TestData, inputs []string) *scenario {
	w, mode := sim.New(0, len(inputs), nil), Fast
	if d.HasArg("paper") {
		mode = Paper
	}
	s := &scenario{run: newRun(w, mode, d.HasArg("usually-agree"), []byte("scenario"))}
	w.Watch = s.listen
	set := func(key string) quorum.Set { return operators(t, d, key, w.Group) }
	w.Weather.Starved, s.byzantine = set("slow"), set("silent")
	if set("deaf") != 0 {
		s.byzantine.Add(0)
	}
	var names []string
	for id, input := range inputs {
		hash := sha256.Sum256([]byte(input))
		names = append(names, fmt.Sprintf("#%x", hash[:3]), "#"+input)
		if set("down").Has(id) {
			continue
		}
		m := s.start(id, false)
		slices.Sort(m.leaders)
		switch {
		case set("restart").Has(id):
			m.process.Crash()
			w.After(10*sim.Delay, func() { s.restartDeaf(m) })
		case input == "-":
			m.after(2*sim.Delay, "abstains", m.Abstain)
		default:
			_ = m.Propose([]byte(input))
		}
		if set("silent").Has(id) {
			m.process.Peers = 0
		} else if id == 0 {
			m.process.Peers &^= set("deaf")
		}
	}
	s.names = strings.NewReplacer(append(names, "/0", "")...)
	if err := s.finish(); err != nil {
		t.Fatal(err)
	}
	return s
}

// restartDeaf brings back an operator that had acknowledged everything before it crashed.
func (s *scenario) restartDeaf(m *member) {
	m.process.Acknowledge()
	s.start(m.self, true)
}

func (s *scenario) listen(from *sim.Process, to int, m *wire.Message) {
	s.watch(from, to, m)
	said := utterance{at: s.Now(), text: m.String(), from: 1 << from.ID}
	i := slices.IndexFunc(s.speech, func(u utterance) bool {
		return u.at == said.at && u.text == said.text && u.from == said.from
	})
	if i < 0 {
		i, s.speech = len(s.speech), append(s.speech, said)
	}
	s.speech[i].to.Add(to)
}

func delays(d time.Duration) string { return fmt.Sprintf("%.3gδ", float64(d)/float64(sim.Delay)) }

func (s *scenario) list(set quorum.Set) string {
	if set.Len() == s.Group.All() {
		return "all"
	}
	return strings.ReplaceAll(strings.Trim(fmt.Sprint(slices.Collect(set.Members())), "[]"), " ", ",")
}

// conversation gives one line to those who say the same thing to the same peers at the same time.
func (s *scenario) conversation() string {
	speech := slices.Clone(s.speech)
	for _, m := range s.members {
		if o := m.outcome; o != nil && !s.byzantine.Has(m.self) {
			speech = append(speech, utterance{
				at: m.decidedAt, text: fmt.Sprintf("decide %q (%v)", o.Value, o.Path), from: 1 << m.self,
			})
		}
	}
	slices.SortStableFunc(speech, func(a, b utterance) int { return int(a.at - b.at) })
	var lines []utterance
	for _, u := range speech {
		if (u.to | u.from).Len() == s.Group.All() {
			u.to |= u.from
		}
		if i := slices.IndexFunc(lines,
			func(l utterance) bool { return l.at == u.at && l.text == u.text && l.to == u.to }); i >= 0 {
			lines[i].from |= u.from
		} else {
			lines = append(lines, u)
		}
	}
	var out strings.Builder
	for _, l := range lines {
		who := s.list(l.from)
		if l.to != 0 {
			who += " → " + s.list(l.to)
		}
		fmt.Fprintf(&out, "%-4s %-12s %s\n", delays(l.at), who, s.names.Replace(l.text))
	}
	return out.String()
}

func (s *scenario) summary() string {
	var last time.Duration
	var signatures, pairings int
	paths := map[string]bool{}
	for _, m := range s.members {
		if !(s.byzantine | s.Weather.Starved).Has(m.self) {
			last, paths[m.outcome.Path.String()] = max(last, m.decidedAt), true
			signatures, pairings = max(signatures, m.process.Keys.Signatures), max(pairings, m.process.Keys.Pairings)
		}
	}
	return fmt.Sprintf("n=%-2d %s %s, signatures=%d pairings=%d\n",
		s.Group, delays(last), strings.Join(slices.Sorted(maps.Keys(paths)), " or "), signatures, pairings)
}
