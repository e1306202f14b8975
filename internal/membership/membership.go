// Package membership is what the layers that provide views do alike: comparing
// settings, following seeds, backing off, and telling the operator.
package membership

// Listening is why a process waits while it listens for a group, before it founds one.
const Listening = "listening for an existing group"
