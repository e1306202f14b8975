package raft

import (
	"github.com/pilha-go/pilha/internal/level"
	"github.com/pilha-go/pilha/internal/membership"
)

// newLayer puts the parts together, from the bottom up. A part is given only parts that are made before
// it. The one call upwards is from the node to its observer.
func newLayer(options Config) *layer {
	env := &environment{options: options, self: process{supportedLevel: level.Latest}}

	// What the server has, and whom it knows.
	loans := newLoans()
	store := &store{environment: env, disk: newDisk(env), loans: loans}
	cluster := &cluster{environment: env, peers: &peerTable{clock: &env.clock}}
	network := &network{environment: env, cluster: cluster}

	// Consensus.
	node := &node{environment: env, store: store, cluster: cluster, network: network}
	election := &election{environment: env, node: node, store: store, cluster: cluster}
	reports := newReportTable(&env.clock)
	lags := &lagTable{environment: env, store: store, cluster: cluster, network: network, node: node, reports: reports}

	// Hellos.
	bootstrap := &bootstrap{environment: env, store: store, cluster: cluster}
	greeter := &greeter{
		environment: env, store: store, cluster: cluster, network: network, node: node,
		reports: reports, bootstrap: bootstrap,
	}

	// Snapshots between servers.
	compactor := &compactor{
		environment: env, store: store, loans: loans, cluster: cluster, node: node, reports: reports,
	}
	sender := &snapshotSender{
		environment: env, store: store, loans: loans, cluster: cluster, network: network, node: node,
		election: election, reports: reports,
	}
	receiver := &snapshotReceiver{
		environment: env, store: store, cluster: cluster, network: network, node: node,
		election: election, compactor: compactor,
	}

	// The application's side.
	submitter := &submitter{environment: env}
	session := &session{environment: env, submitter: submitter}
	deliverer := &deliverer{environment: env, store: store, node: node, session: session, submitter: submitter}
	loader := &loader{environment: env, store: store, deliverer: deliverer}
	saver := &saver{
		environment: env, store: store, compactor: compactor, receiver: receiver, deliverer: deliverer, loader: loader,
	}

	// What the process says about itself.
	admission := &admission{environment: env, store: store, cluster: cluster, session: session, receiver: receiver}
	status := &status{
		environment: env, store: store, cluster: cluster, node: node,
		election: election, session: session, admission: admission,
	}
	forgetter := &forgetter{environment: env, store: store, cluster: cluster, status: status}
	reporter := &reporter{
		environment: env, store: store, cluster: cluster, network: network, node: node,
		submitter: submitter, session: session, deliverer: deliverer, saver: saver,
		admission: admission, forgetter: forgetter,
	}

	// Life in one group, and the choice of the group.
	replica := &replica{
		environment: env, store: store, cluster: cluster, network: network,
		node: node, election: election, reports: reports, lags: lags, greeter: greeter,
		compactor: compactor, sender: sender, receiver: receiver,
		submitter: submitter, session: session, deliverer: deliverer, loader: loader, saver: saver,
		admission: admission, status: status, reporter: reporter,
	}
	node.observer = replica
	forcer := &forcer{
		environment: env, store: store, cluster: cluster, network: network, node: node,
		greeter: greeter, status: status, replica: replica,
	}
	discovery := &discovery{
		environment: env, store: store, cluster: cluster, node: node, election: election,
		bootstrap: bootstrap, greeter: greeter, receiver: receiver, status: status,
		forgetter: forgetter, replica: replica, forcer: forcer,
		strangers: membership.Strangers{OnDisk: true},
	}
	return &layer{
		environment: env, store: store, cluster: cluster, node: node, bootstrap: bootstrap, greeter: greeter,
		replica: replica, discovery: discovery, forcer: forcer, forgetter: forgetter,
	}
}

// newLeader puts together the parts that last for one term in office.
func newLeader(r *replica) *leader {
	env := r.environment
	return &leader{
		environment: env, store: r.store, cluster: r.cluster, network: r.network, node: r.node,
		reports: r.reports, submitter: r.submitter, deliverer: r.deliverer, lags: r.lags,

		proposals: newProposalQueue(),
		planner:   &planner{environment: env, store: r.store, cluster: r.cluster, node: r.node, reports: r.reports},
		upgrader: &upgrader{
			environment: env, store: r.store, cluster: r.cluster, network: r.network, reports: r.reports,
		},
		succession: &succession{
			environment: env, store: r.store, loans: r.store.loans, cluster: r.cluster, node: r.node,
			election: r.election, reports: r.reports,
		},
	}
}
