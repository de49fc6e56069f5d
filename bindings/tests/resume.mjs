// Usage: resume.mjs CONFIG SAVED CREDENTIAL. Finishes another process's request for a mandate.
import { Client } from "kcs-client";

const [config, saved = "", happCredential = ""] = process.argv.slice(2);
const client = await Client.connect(config);
const mandate = await client.restore("issueMandate", saved).resume({ happCredential });
console.log(mandate.unwrap().token);
