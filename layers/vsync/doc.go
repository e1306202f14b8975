// Package vsync provides view synchrony: the processes of a group agree on one sequence of views,
// and on which multicast messages (casts) are delivered in each view.
//
// It needs [layers.Reliable] and [layers.Discovery], and provides [layers.Membership],
// [layers.Views] and [layers.ViewSynchrony].
//
// # Guarantees
//
//   - A group has at most one view of each number.
//   - Each sender's casts are delivered in the order sent.
//   - If any process delivers a cast in a view, even one that then crashes, every process that goes
//     on to the group's next view delivers that cast before it does.
//
// None of this depends on clocks, or on a suspicion being right. A FORCE ([view.Force]) steps
// outside these guarantees: it makes a new group without a quorum of the old one.
//
// # States of a process
//
//	           admitted             has the state
//	outside ─────────────▶ joiner ─────────────────▶ member
//	 ▲   │                   │                        ▲  │
//	 │   └───────────────────┼─ bootstraps a group ───┘  │
//	 └────── excluded ───────┴───────────────────────────┘
//
// A view lists its members, oldest first, and its joiners. The oldest member is the leader. A joiner
// sends and delivers casts, but has no vote until a later view makes it a member. A process that is
// excluded takes a new ID, which is called an incarnation, and joins again.
//
// The voters of a view are its members and its witnesses. A quorum is a majority of the voters, or
// exactly half that includes the leader, and it always includes a member. The floor is the least
// number of members with which a view serves; a view below it can still change.
//
// # Multicast
//
//	sender              every other process
//	  │──── cast ──────────▶│  keeps the cast in a log
//	  │◀─── ack ────────────│
//	  │──── watermarks ────▶│  delivers what is safe, and drops what is stable
//
// A cast is safe once it is held by as many members as make a majority of the voters, or by all
// members. It is stable once every process of the view holds it. The sender counts the acks, and
// tells the others these two watermarks, on its next cast or in a message of their own. With three
// voters, a member that receives another member's cast knows at once that it is safe.
//
// A process whose layers above have set a [layers.Hold] stops acknowledging, so each sender stops once its
// window is full. What it has not acknowledged when a view ends stays as a debt; see debt.go.
//
// # A view change
//
// Each process tells the others, in a member report, whom it suspects, and whether it is leaving,
// has caught up, or is stuck. From the reports, each works out who the coordinator is: the oldest
// member that has a quorum in reach, with preference for one that can make a view which serves. The
// coordinator starts a view change when a suspicion, a report or a join request calls for one.
//
// The change is one instance of Paxos among the old view's voters, with a flush between its two
// phases. The value decided is a configuration: the next view, its witnesses, and the cut, which
// says how many casts of each sender belong to the old view. Here c has crashed, after its last
// cast reached only b:
//
//	a (coordinator)                       b
//	  │──── prepare(ballot) ─────────────▶│  1. b wedges
//	  │◀─── relay(c's last cast) ─────────│
//	  │◀─── promise(held, accepted) ──────│
//	  │──── relay(what b lacks) ─────────▶│  2. the cut is all that a holds
//	  │──── flush(cut) ──────────────────▶│
//	  │◀─── flushed ──────────────────────│
//	  │──── accept({a, b}, cut) ─────────▶│  3. a chooses among those who flushed
//	  │◀─── accepted ─────────────────────│
//	  │──── install({a, b}, cut) ────────▶│  4. both deliver up to the cut,
//	  │◀─── install({a, b}, cut) ─────────│     and enter the next view
//
// The coordinator sends these messages, except the install, to itself too. In words:
//
//  1. Prepare. Each process promises to ignore lower ballots, and wedges: it stops sending,
//     acknowledging and delivering casts in this view. It relays the casts that the coordinator
//     lacks, and tells of any proposal that it has accepted.
//  2. Flush. The coordinator fixes the cut, and relays to each process what that one lacks of it.
//  3. Accept. The coordinator proposes the next configuration. If a promise told of an earlier
//     proposal, it must propose the one with the highest ballot instead, because that one may have
//     been decided. The proposal is decided once a quorum has accepted it.
//  4. Install. Each process delivers up to the cut, passes the decision on, and enters the view.
//
// Each phase needs a quorum. The first two also wait for every process that is not suspected, so that
// a slow one keeps its place. A process that has promised a higher ballot answers with a reject, and
// the coordinator tries again after the next tick. If the coordinator dies, the next fittest member
// takes over. Only a new view ends a wedge, so a process that stays wedged asks for one in its
// report, and that view may have the same members.
//
// # Invariants
//
//   - The members that hold a safe cast and any quorum have a member in common. That member hands the
//     cast to the coordinator, so every cut includes all that anyone has delivered.
//   - A wedged process acknowledges nothing, so no cast that its promise omits becomes safe with its
//     help.
//   - A process goes on to the next view only if it has flushed. So it can act on the decision as
//     soon as it learns of it, whichever coordinator made it.
//   - A process passes a decision on before it sends anything in the new view. Links are FIFO, so a
//     message never arrives ahead of its view.
//   - An incarnation is offered to one bootstrap attempt or one view change only. A process that
//     tries again takes a new one, so that a late answer cannot be mistaken for the present one.
//
// # Finding the group
//
// Processes that share no view send each other hellos. A hello is a datagram, repeated at each tick,
// that says who the sender is and what view it is in. By hellos a process finds its group, bootstraps
// a new one, or learns that it has been excluded.
//
//	newcomer                  the view
//	  │──── hello ──────────────▶│  to a seed, and then to every process of the view
//	  │◀─── hello(view) ─────────│
//	  │──── join request ───────▶│  to the leader; a view change follows
//	  │◀─── install ─────────────│  the newcomer is a joiner
//	  │──── member report ──────▶│  it has caught up; another view change follows
//	  │◀─── install ─────────────│  it is a member
//
// A process that has listened for a while and knows of no group may bootstrap one: alone if it has no
// seeds, or with others under [Config.Expect].
//
// # Witnesses
//
// A witness is a server that was dropped from the view and may still be running. It keeps its vote on
// view changes, under the incarnation that it had as a member. Without witnesses, a group of three
// could need a FORCE after one pause and one crash, with two servers intact.
//
// A witness keeps the vote until it or another server has taken its place, it is known to have
// stopped, or no member has reached it for a minute. A view has witnesses only while it has fewer
// members than Expect. A witness holds no casts, which is why every quorum must include a member. It
// takes part in steps 1 and 3, by witness requests and replies, which are datagrams.
//
// # Map of the code
//
// The layer (vsync.go) routes events to parts that each own their state. Most handlers only record
// what they learn, and layer.review then takes the next step. To follow a view change, start at
// layer.coordinate in viewchange.go. The messages are in messages.go, and route.go dispatches them.
//
// These parts last for one view, and make up a viewState:
//
//	participants  participants.go      suspicions, reports, quorums, who coordinates
//	multicast     multicast.go         the logs, the watermarks, relays
//	acceptor      acceptor.go          promises and accepts
//	coordinator   coordinator.go       runs the phases of a ballot
//	planner       planner.go, next.go  whether to change the view, and to what
//	lagTable      lag.go               who is behind, for operators
//
// These last as long as the process:
//
//	process        process.go    identity, settings and clock
//	sendQueue      flow.go       the casts that wait to be sent
//	discovery      discovery.go  where to send hellos, and the last that each address sent
//	bootstrap      bootstrap.go  making a first view
//	joiner         join.go       asking for admission
//	history        history.go    the last group, and how far the state goes
//	witnessVote    witness.go    the vote of an excluded server
//	featureLevels  level.go      when the feature level may rise
package vsync
