// Package control is an operator's handle on a running stack. A [Panel] shows the process's state
// and view, forces a group that has lost its majority, retires servers, and takes snapshots.
//
// It needs [layers.Membership]. It is a local layer: it sends no message, and members may differ in
// having it. It stands between the membership layer and the application, and takes snapshots only if it
// is also above the order layer.
package control
