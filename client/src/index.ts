export { Rejoin } from "./client.js";
export { RejoinError } from "./error.js";
export { resumableFetch } from "./fetch.js";
export type { Follower, FollowOptions, Message, Options, Run, RunEvent, StartRequest, Update } from "./types.js";
