// Package simulated tests whole stacks of production layers in the simulator:
// named scenarios, and a sweep over random storms of faults.
package simulated
