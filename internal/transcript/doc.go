// Package transcript runs the scenario tests that stand beside the layers. Only tests import it.
//
// A transcript is a text file in a layer's testdata folder. It is a series of steps, each with
// some commands, a line of dashes, and what the commands must print:
//
//	crash c
//	run 1s
//	events
//	----
//	a b:
//	  installs view 2: a b
//
// The commands act on simulated processes. The layer's test declares their stack in a [Cluster],
// with an [App] on top. Every transcript is played with several seeds, which must all print the
// same, so that a transcript does not depend on an accident of timing.
//
// To add a step, write its commands and the dashes, run the package's tests with -rewrite, and
// read what has been filled in.
//
// # Processes
//
//	start a b [seeds=a,b] [expect=2]  start processes; with expect, the seeds default to their names
//	restart a b                       start them again as they were last started
//	crash a b                         stop them at once
//	leave a b                         have them shut down cleanly
//	pause a b, resume a b             freeze them, as SIGSTOP does, and let them go on
//	skew a -1h                        set how far ahead the clock of a's next process is
//	wipe a b                          empty their disks
//
// # The network and time
//
//	cut a b, mend a b                 stall the traffic from a to b, and let it flow again
//	partition a | b c                 cut all links between the sides, in both directions
//	delay a b 100ms                   slow the traffic from a to b
//	heal                              remove every fault of the network
//	run 5s                            let simulated time pass
//	when a EVENT then COMMAND         run COMMAND when a next logs an event, such as vsync.flush
//
// Package internal/logevent lists the events.
//
// # Requests
//
// A request is made by the application of the process that it names first. Nothing comes of it
// until time passes.
//
//	cast a x y                        multicast the messages x and y to the view
//	broadcast a x y                   send them through the total order
//	send a b x y                      send them to b alone
//	write a 1 x, read a 1             write x to cell 1, and read that cell
//	update a x, query a               submit an update, and ask whether a read may be answered
//	hold a, release a                 stop taking messages in, and go on
//	force a, forget a b               what an operator's FORCE and FORGET do
//
// A test can add requests of its own in [Cluster].Requests.
//
// # Looking
//
//	status [a b]                      whether each process serves, and with whom
//	events [a b]                      what each application has seen since this was last asked
//	state [a b]                       the messages that make up each running application's state
//	skip-events                       drop the events so far, without printing them
//
// Processes for which a command would print the same are shown together.
package transcript
