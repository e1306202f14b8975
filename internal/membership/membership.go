// Package membership holds the code that the three membership layers (vsync, raft and mesh) share:
// comparing settings, tracking seeds and failed links, backing off after exclusions, recognising
// servers of another kind, and reporting to the operator.
package membership

// Listening is why a process waits while it listens for a group, before it founds one.
const Listening = "listening for an existing group"
