package peering

import (
	"fmt"
	"strings"
	"testing"

	"github.com/alea-dv/dvnode/p2p"
	"github.com/alea-dv/dvnode/validator/internal/cli"
	"github.com/alea-dv/dvnode/validator/internal/cluster"
)

func TestWhereANodeListens(t *testing.T) {
	for _, c := range []struct {
		own   string
		links Links
		want  string
	}{
		{"127.0.0.1:9700", Links{}, "[127.0.0.1:9700]"},
		{"localhost:9700 [::1]:9701", Links{}, "[localhost:9700 [::1]:9701]"},
		{"/ip4/127.0.0.1/tcp/9700", Links{}, "[/ip4/127.0.0.1/tcp/9700]"},
		{"north.example.org:9700 192.0.2.1:9700 127.0.0.1:9700", Links{}, "[:9700]"},
		{"/dns/north.example.org/tcp/9700", Links{Announce: []string{"192.0.2.1:9800"}}, "[:9700 :9800]"},
		{"192.0.2.1:9700", Links{Listen: []string{"10.0.0.2:9000"}}, "[10.0.0.2:9000]"},
		{"", Links{}, "[:0]"},
	} {
		own, err := cli.ParseEach("own", strings.Fields(c.own), p2p.ParseAddress)
		if err != nil {
			t.Fatal(err)
		}
		var config p2p.Config
		err = Configure(c.links, &config, []cluster.Operator{{Addresses: own}})
		if err != nil || fmt.Sprint(config.Listen) != c.want {
			t.Errorf("at %q with %+v: %v, %v; want %s", c.own, c.links, config.Listen, err, c.want)
		}
	}
}
