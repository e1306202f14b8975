// Package mesh is membership without agreement. A process joins a group, keeps a session with each of
// the group's servers that it can reach, and goes on working whichever servers are lost.
//
// It needs [layers.Reliable] and [layers.Discovery], and provides [layers.Mesh]. Over
// [layers.Storage], the process stays in its group across restarts.
//
// The layers above get a [layers.Reach] whenever the set of open sessions may have changed. There are no
// views: two servers may disagree about who else is in reach.
//
// # The normal run
//
//	newcomer                                              member
//	   | -- hello: no group, wants the member list -------> |
//	   | <- hello: the group, its settings and members ---- |
//	   |                                                    |
//	   |  checks the settings, and stores the group         |
//	   |  sends Reach up, and gets Open back                |
//	   |                                                    |
//	   | -- hello: its own entry, with a new link ID -----> |  adds the entry to its list
//	   | <- handshake: session 0 -------------------------- |
//	   | -- handshake: session 0 -------------------------> |
//	   |                                                    |
//	   | <========= messages of the layers above =========> |  both have sent Reach up
//
// # Messages
//
// A hello is a datagram, which needs no link. All other messages travel on reliable links.
//
//	hello       says who the sender is and which group it is in; it is answered with a hello
//	handshake   opens the session of a given number
//	data        a message of the layers above, whole or in parts
//	credit      says how much data has arrived, so that the sender may send more
//	digest      a hash of the sender's member list
//	entries     some or all of the sender's member list
//	levels      the sender's progress towards a higher feature level (see level.go)
//
// # States of a process
//
//	searching   It has no group, and sends hellos to its seeds and contacts.
//	entering    It has a group. It waits until the group is stored or, if it has read the group from
//	            storage and has seeds, until it has met a member or has listened for long enough.
//	joined      The layers above have had their first Reach. There are no sessions yet.
//	open        The layers above have sent [layers.Open], and sessions may open.
//	caught up   The layers above have sent view.CaughtUp, and the process reports that it serves.
//
// A searching process joins the first group that answers, provided that their settings agree. It
// bootstraps a new group if it has no seeds or, with [Config].Expect, once that many processes
// (itself included) have promised themselves to it. Groups that were founded separately never merge.
//
// A newcomer is unconfirmed until it knows that the group lists it: it has a session with a confirmed
// server, or with every server. Until then its Reach is pending, so that the layers above take on no
// work that the group would not know to wait for.
//
// # The member list
//
// Every server has an entry under its name. Only that server changes the entry, except that any server
// may mark it as gone. Entries have versions, and spread by gossip: each second a process sends its
// digest to one peer, which answers with its whole list if the digests differ. A process that finds
// itself marked as gone refutes that with a higher version, as in SWIM.
//
// A server that is out of reach stays in the list as absent, until it is forgotten or another process
// takes its name.
//
// # Sessions
//
// A session has a number, and is open once each end has sent and received a handshake with that number.
// An end that suspects the other moves on to the next number. The other end follows when it gets the
// next handshake, so both see the break.
//
// # Invariants
//
//   - A process never changes its group.
//   - An entry is replaced only by one that supersedes it, so the order in which entries arrive does
//     not decide which of them wins.
//   - Within a session, messages arrive once and in order. None arrives after the session has ended.
//   - The ID of a session is never used again by the same process.
//   - A link has at most a window and one more part in flight.
//   - The feature level never falls.
//
// # The code
//
// These parts own the state, and none of them refers to the layer:
//
//	memberList   members.go     this process's entry, and its peers
//	link         link.go        the session with one peer
//	outbox       flow.go        splits and paces the data for one peer
//	inbox        flow.go        credits and reassembles the data from one peer
//	bootstrap    bootstrap.go   the promises by which processes choose a founder
//	store        store.go       the record on disk
//	upgrade      upgrade.go     this process's progress towards a higher feature level
//
// The layer's handlers join them together, with a file for each subject: hello.go, join.go, gossip.go,
// session.go, level.go, persist.go and status.go.
package mesh
