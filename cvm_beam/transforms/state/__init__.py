"""The bytes that a runner saves for our transforms, in every version that was released."""
