// An NDN application on NDNts: ndnts.mjs udp|tcp|unix WHERE COMMAND NAME
import { consume, produce } from "@ndn/endpoint";
import { enableNfdPrefixReg, invoke, list, localhopPrefix, RibEntry } from "@ndn/nfdmgmt";
import { TcpTransport, UdpTransport, UnixTransport } from "@ndn/node-transport";
import { Data, Interest, Name } from "@ndn/packet";
import { retrieveMetadata } from "@ndn/rdr";
import { fetch } from "@ndn/segmented-object";
import { createHash } from "node:crypto";

const [transport, where, command, name] = process.argv.slice(2);
const face = await {
  udp: () => UdpTransport.createFace({}, where, 6363),
  tcp: () => TcpTransport.createFace({}, where, 6363),
  unix: () => UnixTransport.createFace({}, where),
}[transport]();
const cOpts = { retx: 5 };

switch (command) {
  case "fetch": {
    const metadata = await retrieveMetadata(name, cOpts);
    console.log(`${metadata.name} ${createHash("sha256").update(await fetch(metadata.name)).digest("hex")}`);
    break;
  }
  case "consume":
    console.log((await consume(new Interest(name, Interest.MustBeFresh), cOpts)).content.length);
    break;
  case "list":
    for (const entry of await list(RibEntry, { prefix: localhopPrefix, cOpts })) {
      console.log(`${entry.name}`);
    }
    break;
  case "register":
    console.log((await invoke("rib/register", { name: new Name(name) }, { prefix: localhopPrefix, cOpts })).statusCode);
    break;
  case "produce":
    enableNfdPrefixReg(face);
    // So large that it crosses the radio in fragments.
    produce(name, async (interest) => new Data(interest.name, new Uint8Array(6000)));
    await new Promise((resolve) => setTimeout(resolve, 180_000));
}
process.exit(0);
