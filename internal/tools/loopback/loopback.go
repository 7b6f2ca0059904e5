// Package loopback reserves ports for programs that must be told their address before they start.
package loopback

import (
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"strconv"
)

// Ports are drawn from below the range in which systems number outgoing connections.
const (
	firstPort = 12000
	ports     = 10000
	attempts  = 200
)

// Reserve returns a free loopback address. No other caller, in any process, gets the same
// one until the reservation is closed, because it holds a companion port open.
func Reserve() (address string, reservation io.Closer, err error) {
	for range attempts {
		port := firstPort + rand.IntN(ports)
		companion, err := net.Listen("tcp", at(port+ports))
		if err != nil {
			continue
		}
		if probe, err := net.Listen("tcp", at(port)); err == nil && probe.Close() == nil {
			return at(port), companion, nil
		}
		_ = companion.Close()
	}
	return "", nil, errors.New("no port can be opened on 127.0.0.1; check that the loopback interface is up")
}

func at(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }
