// Package console carries a server's commands and replies: on a terminal, from a script, and on the
// client port, which also speaks RESP, the protocol of Redis. Apart from AUTH and HELLO it knows no
// command itself: it splits the input into words, and gives those to a [Session].
//
// On the client port the parts fit together like this:
//
//	client -> lookahead -> lineReader -> conversation -> gate -> Session
//	   ^                                                            |
//	   +-------------------------- Replies <------------------------+
//
// The client is the socket, which can be interrupted to get its memory back. The lookahead recognises
// redis-cli --pipe. The lineReader buffers the input, and cuts it into lines and RESP arrays. The
// conversation is the loop that hands on all commands that have arrived, and then sends their replies
// together. The gate asks for the password. A script needs only a lineReader, a conversation and Replies.
package console
