// Package simulated tests whole stacks of production layers in the simulator. The scenarios that
// need only one layer stand beside that layer.
//
// A scenario is a named test that brings about one situation, with a few seeds. It acts on one of
// three harnesses, which depends on the stack:
//
//	world      world_test.go      groups with agreed views, on vsync or Raft
//	cellWorld  cellworld_test.go  registers in quorum or optimistic mode, on a mesh
//	kvWorld    kvworld_test.go    the key-value store, on a mesh
//
// A sweep (sweep_test.go) runs many seeds of a storm, which is a spell of random faults under a
// random workload. After the storm comes a calm, in which the group must recover. The faults come
// from [sim.Group.Storm] where there are views, and from a nemesis (nemesis_test.go) on a mesh.
//
// A mutant (mutants_test.go) is the production code with one safety mechanism broken. Some seed of
// a sweep must catch each.
//
// A sample run (samples_test.go) is a short run in which every kind of message is sent. The tests
// of the wire formats record its datagrams, and the fuzzers damage them.
//
// With -short, a scenario runs one seed, a sweep runs few, and the slowest scenarios are skipped.
//
// A seed decides a run only together with the order in which random numbers are drawn. To show that
// an edit has kept every run the same, compare what -checksums prints before and after it.
package simulated
