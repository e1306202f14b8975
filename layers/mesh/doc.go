// Package mesh is membership without agreement: it joins a group, keeps a session with each
// of the group's servers that is in reach, and goes on whoever is lost.
//
// It needs [layers.Reliable] and [layers.Discovery], and provides [layers.Mesh]. Over
// [layers.Storage], the process stays in its group across restarts.
//
// # Finding the group
//
// A process greets its seeds and contacts, and joins the first group that answers if its
// settings agree. It founds one if it has no seeds, or if [Config].Expect processes have
// promised themselves to it. Groups that were founded separately never merge.
//
// # The roster
//
// Every server has an entry under its name, which only it changes, except that anybody may
// mark it as gone. Entries have versions, and spread by gossip. A server that is out of
// reach stays in the roster as absent, until it is forgotten or another takes its name.
//
// # Sessions
//
// A session is numbered, and open once both ends have said hello with that number. An end
// that suspects the other moves on to the next number, so both see the break, and nothing
// that was sent before it arrives afterwards. Long messages go in parts, within a window.
package mesh
