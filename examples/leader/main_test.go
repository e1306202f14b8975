package main

func Example() {
	main()
	// Output:
	// a does the job
	// b takes over
	// a late write of the first leader: a later leader has written
}
