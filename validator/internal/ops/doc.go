// Package ops is what an operator does to a data directory: create it, hold a ceremony, approve a
// change, move its slashing history, lock it or combine it.
package ops
