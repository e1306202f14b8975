// Package rekey has the event by which the transport tells gossip of the group's keys.
package rekey

// Keys travels up after layers.Bound, and whenever the keys change. Gossip encrypts with the first
// key, and accepts any of them.
type Keys struct{ All [][]byte }
