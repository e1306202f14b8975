// Package logevent names the log lines that tests and the simulator look for, so that neither depends
// on a line's wording. Such a line has the attribute "event", with one of these names as its value.
// A name never changes, since operators and users' own simulations may match on it too.
package logevent

// The events of package causal.
const (
	CausalWaiting = "causal.waiting"
)

// The events of package certify.
const (
	CertifyCollecting = "certify.collecting"
)

// The events of package control.
const (
	ControlReceivingState = "control.receiving_state"
)

// The events of the simulator's disk.
const (
	DiskChangesUndone = "disk.changes_undone"
	DiskWritesLost    = "disk.writes_lost"
)

// The events of package freshness.
const (
	FreshnessRefreshing  = "freshness.refreshing"
	FreshnessReadRefused = "freshness.read_refused"
)

// The events of every membership layer.
const (
	GroupRivalMet     = "group.rival_met"
	GroupNotServing   = "group.not_serving"
	GroupProgramStuck = "group.program_stuck"
)

// The events of package kv.
const (
	KVMasterLost = "kv.master_lost"
)

// The events of package mesh.
const (
	MeshForgetting   = "mesh.forgetting"
	MeshBootstrapped = "mesh.bootstrapped"
	MeshLevelRisen   = "mesh.level_risen"
	MeshStoringLevel = "mesh.storing_level"
)

// The events of package optimistic.
const (
	OptimisticConflictResolved = "optimistic.conflict_resolved"
	OptimisticNewSite          = "optimistic.new_site"
)

// The events of package partition.
const (
	PartitionHandingOver = "partition.handing_over"
)

// The events of package primary.
const (
	PrimaryNewMaster = "primary.new_master"
)

// The events of package quorum.
const (
	QuorumForced     = "quorum.forced"
	QuorumWriteBack  = "quorum.write_back"
	QuorumVotesTaken = "quorum.votes_taken"
	QuorumCaughtUp   = "quorum.caught_up"
	QuorumRejected   = "quorum.rejected"
)

// The events of package raft.
const (
	RaftFollowingForce     = "raft.following_force"
	RaftForced             = "raft.forced"
	RaftExcluded           = "raft.excluded"
	RaftSlowDisk           = "raft.slow_disk"
	RaftSlowMember         = "raft.slow_member"
	RaftServerReplaced     = "raft.server_replaced"
	RaftCompactingWithCopy = "raft.compacting_with_copy"
	RaftCopyingSnapshot    = "raft.copying_snapshot"
	RaftLearnerExpired     = "raft.learner_expired"
	RaftStuckMemberDropped = "raft.stuck_member_dropped"
	RaftElected            = "raft.elected"
	RaftBootstrapped       = "raft.bootstrapped"
	RaftCopyGivenUp        = "raft.copy_given_up"
	RaftHandingOver        = "raft.handing_over"
	RaftInstallingSnapshot = "raft.installing_snapshot"
	RaftJoining            = "raft.joining"
	RaftLoadingSnapshot    = "raft.loading_snapshot"
	RaftPromised           = "raft.promised"
	RaftReconfiguring      = "raft.reconfiguring"
	RaftEntriesReplaced    = "raft.entries_replaced"
	RaftBatchSkipped       = "raft.batch_skipped"
	RaftStoringSnapshot    = "raft.storing_snapshot"
	RaftSnapshotStored     = "raft.snapshot_stored"
	RaftEntriesLost        = "raft.entries_lost"
	RaftLogFull            = "raft.log_full"
)

// The events of package repair.
const (
	RepairReadRepair      = "repair.read_repair"
	RepairChecksumsDiffer = "repair.checksums_differ"
	RepairPurged          = "repair.purged"
)

// The events of package sequencer.
const (
	SequencerEarlyBatch     = "sequencer.early_batch"
	SequencerDuplicate      = "sequencer.duplicate"
	SequencerTailFetched    = "sequencer.tail_fetched"
	SequencerTailTooShort   = "sequencer.tail_too_short"
	SequencerSlowingWriters = "sequencer.slowing_writers"
)

// The events of the servers.
const (
	ServerNewView             = "server.new_view"
	ServerListening           = "server.listening"
	ServerTooManyClients      = "server.too_many_clients"
	ServerReclaimingMemory    = "server.reclaiming_memory"
	ServerHandshakeFailed     = "server.handshake_failed"
	ServerCertificateExpired  = "server.certificate_expired"
	ServerCertificateExpiring = "server.certificate_expiring"
	ServerCertificateUnusable = "server.certificate_unusable"
	ServerAddressChanged      = "server.address_changed"
	ServerSecretsReloaded     = "server.secrets_reloaded"
	ServerSecretsKept         = "server.secrets_kept"
)

// The events of package statetransfer.
const (
	TransferAsking    = "statetransfer.asking"
	TransferDonating  = "statetransfer.donating"
	TransferRestored  = "statetransfer.restored"
	TransferDonorLost = "statetransfer.donor_lost"
	TransferDamaged   = "statetransfer.damaged"
)

// The events of package timestamp.
const (
	TimestampLate              = "timestamp.late"
	TimestampDeliveringByClock = "timestamp.delivering_by_clock"
	TimestampRepaired          = "timestamp.repaired"
)

// The events of package vsync.
const (
	VsyncForced          = "vsync.forced"
	VsyncProposalAdopted = "vsync.proposal_adopted"
	VsyncWitnessExpired  = "vsync.witness_expired"
	VsyncDecided         = "vsync.decided"
	VsyncExcluded        = "vsync.excluded"
	VsyncFlush           = "vsync.flush"
	VsyncInstalled       = "vsync.installed"
	VsyncRejected        = "vsync.rejected"
	VsyncPrepare         = "vsync.prepare"
	VsyncPropose         = "vsync.propose"
	VsyncWedged          = "vsync.wedged"
	VsyncBrokenLinks     = "vsync.broken_links"
	VsyncSuspicion       = "vsync.suspicion"
	VsyncStuck           = "vsync.stuck"
	VsyncWitnessVoted    = "vsync.witness_voted"
)
