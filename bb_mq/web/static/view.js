// The page as a whole. It keeps what it shows, so that it can draw it again in another language.

import { byId, element, headerCell, literal } from "./dom.js";
import { boardIdOf, detailHandover, namesOf, sayHandover } from "./handovers.js";
import { drawResult } from "./result.js";
import { Language, chooseLanguage } from "./wording.js";

export class View {
  #wording;
  #language;
  #result = null;
  #waiting = [];
  #listing = { periods: [], note: "waiting" };

  /** `wording` has the operator's `title` and `contact`, and the `catalogues` by language. */
  constructor(wording, wantedLanguages) {
    this.#wording = wording;
    const options = Object.entries(wording.catalogues).map(([tag, catalogue]) =>
      Object.assign(element("option", "", catalogue["language.name"]), { value: tag, lang: tag }),
    );
    byId("language").replaceChildren(...options);
    byId("language").hidden = options.length < 2;
    this.setLanguage(chooseLanguage(Object.keys(wording.catalogues), wantedLanguages));
  }

  setLanguage(tag) {
    const { title, contact, catalogues } = this.#wording;
    const language = (this.#language = new Language(tag, catalogues[tag]));
    const plain = (id) => element("p", "", language.say(id)).textContent;
    Object.assign(document.documentElement, { lang: tag, dir: language.direction });
    byId("language").value = tag;
    byId("language").setAttribute("aria-label", plain("language"));
    for (const node of document.querySelectorAll("[data-say]")) {
      node.replaceChildren(...language.say(node.dataset.say, node.dataset));
    }
    if (title) byId("election").replaceChildren(...language.say("election", { title }));
    if (contact) byId("contact").replaceChildren(...language.say("contact", { contact }));
    document.title = `${plain("heading")} – ${byId("election").textContent}`;
    this.#drawResult();
    this.showPeriods(this.#listing);
  }

  /** The arguments are the ids of messages. */
  showWaiting(...lines) {
    [this.#result, this.#waiting] = [null, lines];
    this.#drawResult();
  }

  showResult(result) {
    this.#result = result;
    this.#drawResult();
    const heading = byId("result").querySelector("h2");
    heading.focus({ preventScroll: true });
    // On a phone the answer would otherwise lie below the form, out of sight.
    const isLow = heading.getBoundingClientRect().top > innerHeight * 0.6;
    heading.scrollIntoView({ block: isLow ? "start" : "nearest" });
  }

  /** `periods` are newest first. */
  showPeriods(listing) {
    const { periods, note } = (this.#listing = listing);
    byId("periods").tBodies[0].replaceChildren(...periods.map((each) => this.#periodRow(each)));
    byId("periods").hidden = periods.length === 0;
    byId("earlier").hidden = !(periods.at(-1)?.number > 1);
    byId("periods-note").replaceChildren(...(note ? this.#language.say(note) : []));
    this.#drawKeepers(listing);
  }

  showAddress(url) {
    for (const node of document.querySelectorAll(".address")) {
      // The commands are for pasting into a shell.
      node.textContent = url.replace(/[^\w./:%[\]-]/g, "\\$&");
    }
  }

  #drawResult() {
    const language = this.#language;
    const nodes = this.#result
      ? [drawResult(language, this.#result, this.#wording.contact)]
      : this.#waiting.map((id) => element("p", "waiting", language.say(id)));
    byId("result").replaceChildren(...nodes);
  }

  /** Who has had the board: in plain words, and again for auditors. */
  #drawKeepers({ manifest, handovers = [] }) {
    const language = this.#language;
    const lines = (say) => handovers.map((each) => element("p", "", say(language, each)));
    byId("handovers").replaceChildren(...lines(sayHandover));
    if (!manifest) return;
    const signers = { names: namesOf(manifest), threshold: manifest.threshold };
    byId("signers").replaceChildren(
      element("p", "", language.say("audit.signers", signers)),
      element("p", "", language.say("audit.id"), " ", boardIdOf(manifest)),
      ...lines(detailHandover),
    );
  }

  #periodRow({ number, first, index, final, isHandover, fingerprint, date }) {
    const language = this.#language;
    return element(
      "tr",
      "",
      headerCell(
        "row",
        language.say("period", { number }),
        final && [" ", element("span", "tag", language.say("periods.final"))],
        isHandover && [" ", element("span", "tag", language.say("periods.handover"))],
        date && element("span", "date", language.show(date)),
      ),
      element("td", "number", language.show(index - first)),
      element("td", "", literal("code", fingerprint)),
    );
  }
}
