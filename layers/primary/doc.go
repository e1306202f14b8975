// Package primary gives a group one master, which alone takes writes. This is primary-backup
// replication.
//
// It needs [layers.Views] and [layers.Propagation], and provides [layers.OneMaster].
//
// The master is the view's leader. The layer sends no message, and has no state that matters: after
// each view, it tells the application who the master is.
//
//	view.Installed  -->  primary  -->  view.Installed, then layers.Mastery
//
// All members agree on a view, so they agree on its master. When the master fails, the leader of
// the next view takes over, with every update that was confirmed. The propagation layer decides
// whether a writer waits for the backups.
package primary
