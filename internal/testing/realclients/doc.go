// Package realclients runs a cluster beside production clients on a private network on loopback, and judges it by
// what those clients say. The clients are not part of the project: docs/real-clients.md says how to bring them.
package realclients
