// Package outside tests regserver with other people's programs: Redis clients,
// Chromium, Docker and the go command. It is a module of its own, so that their
// libraries stay out of users' builds. It needs redis-tools, chromium and git.
package outside
