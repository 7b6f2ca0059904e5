// Package p2p connects a cluster's operators by authenticated, reliable links over libp2p.
//
// A [Network] keeps a link to every other operator. A link is a queue of numbered
// messages, each kept until it is acknowledged or expires, and any number of
// sessions that drain it. A session is a pair of streams, one for urgent messages
// and one for bulk, over some route: a TCP or QUIC connection, a relay, or a third
// operator. Every session sends the whole queue and the receiver drops what it has
// seen, so routes can come and go without a handover. There is usually one session;
// when it stalls, detours are opened beside it, and closed once it is back.
//
// A message goes from [Network.Send] into a queue (queue.go). A session takes it out
// (session.go) and writes it in a frame (frame.go). At the other end the frame is paid
// for (allowance.go), authenticated and handed to Config.Receive.
//
// Heartbeats and what is given to [Network.Publish] travel on gossipsub.
// docs/network.md has the protocol, its timings and its limits.
//
// The package serves dvnode's own wiring, and is not meant as a library.
package p2p
