// Package e2e holds the end-to-end tests: real dvnode processes on a real clock, judged from
// the chain's side. docs/testing.md lists the environment variables that steer them.
package e2e
