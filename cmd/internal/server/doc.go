// Package server is the shell that Pilha's servers share: flags, start and stop, the console and the
// client port, and the commands about the group.
//
// A server's main function calls [Parse], and then [Main] with an [App], which declares the stack and
// gives the [Service] that runs the server's own commands. A command then takes this path:
//
//	terminal, script or client port     (package console)
//	  -> session                        one for each of those; it picks the replica
//	       -> Batch of the Service      the application's commands
//	       -> multi                     commands between MULTI and EXEC
//	       -> groupCommand              STATUS, VIEW, FORCE, FORGET and the like
//
// The host starts and stops the process's replicas, of which there is one unless --replicas asks for more.
// Each replica is one stack.
//
// A tool is a command-line command that runs in place of the server, such as keygen, status or backup.
package server
