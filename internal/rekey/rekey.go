// Package rekey has the event by which the transport tells gossip of the group's keys.
package rekey

// Keys travels up after layers.Bound, and whenever the keys change. Gossip seals with the first, and
// accepts all.
type Keys struct{ All [][]byte }
